//! The way in for WebSockets.
//!
//! An [`Endpoint`] answers handshakes for one config. Its `Hub` outlives reloads, and holds the
//! clients and, when multiplexing, the one backend connection.
//!
//! ```text
//! client's Line -> Client (session, plugins) -> Backlog -> uplink -> backend's Wire
//! client's Wire <- Directory <- Hub (plugins) <- uplink <- backend's Line
//! ```
//!
//! Each connection has a task that reads its `Line`. Anyone may queue frames on its `Wire`.

mod backlog;
mod client;
mod counts;
mod dial;
mod direct;
mod directory;
mod endpoint;
mod envelope;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hub;
mod line;
mod member;
mod multiplex;
mod pulse;
mod reader;
mod session;
mod uplink;
mod visitor;
mod wire;

pub use endpoint::Endpoint;
