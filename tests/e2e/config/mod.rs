//! Reading and checking configuration files.

mod commands;
mod environment;
mod formats;
mod krakend;
mod problems;

use weir_tests::*;

/// A config with one endpoint, whose keys and whose backend's keys are changed as given.
/// It is for `check`: nothing listens on its host.
fn one_endpoint(endpoint: Value, backend: Value) -> Value {
    let backend = merged(json!({"host": ["http://127.0.0.1:9"], "url_pattern": "/b"}), backend);
    json!({"endpoints": [merged(json!({"endpoint": "/e", "backend": [backend]}), endpoint)]})
}

fn valid() -> Value {
    one_endpoint(json!({}), json!({}))
}
