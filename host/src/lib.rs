//! Weir, a programmable API gateway. This library is the inside of the `weir` binary.
//!
//! Modules depend only on those listed after them.

pub mod cli;
#[cfg(any(test, fuzzing))]
pub mod fuzz;

pub mod gateway;

pub mod websocket;

pub mod agent;
pub mod http;

pub mod pipeline;

pub mod plugin;
pub mod policy;

pub mod shared;

pub mod store;
pub mod upstream;

pub mod net;
pub mod setup;
pub mod telemetry;

pub mod config;
pub mod message;

pub mod encoding;

pub mod json;

/// Property tests try the same cases on every run, unless `PROPTEST_RNG_SEED` says otherwise.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};

    let from_environment = Config::default();
    let rng_seed = match from_environment.rng_seed {
        RngSeed::Random => RngSeed::Fixed(1),
        chosen => chosen,
    };
    Config { rng_seed, failure_persistence: None, ..from_environment }
}
