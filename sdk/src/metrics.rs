//! Metrics, served beside the gateway's own.
//!
//! A plugin has a bounded number of series, and samples for further ones are dropped, so do not
//! make labels of what clients send.
//!
//! ```
//! weir_sdk::metrics::count("orders", &[("plan", "free")], 1);
//! weir_sdk::metrics::record("order_items", &[], 3.0);
//! ```

use crate::{host, message::to_pairs};

/// Adds to a counter.
pub fn count(name: &str, labels: &[(&str, &str)], amount: u64) {
    host::metrics::add_to_counter(name, &to_pairs(labels), amount);
}

/// Records a sample in a histogram.
pub fn record(name: &str, labels: &[(&str, &str)], value: f64) {
    host::metrics::record_in_histogram(name, &to_pairs(labels), value);
}
