//! Tools for plugin authors, and the commands that describe Weir and a config.

mod commands;
mod contract;
mod new;
mod routes;
mod trial;

use weir_tests::*;

/// A folder to run commands in.
fn folder() -> Setup {
    Setup::new(json!({}))
}
