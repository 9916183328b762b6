//! The counters and histograms that one plugin records.

use std::collections::BTreeMap;

use parking_lot::Mutex;

const MAX_SERIES: usize = 256;

type Labels = Vec<(String, String)>;

#[derive(Default)]
pub struct PluginMetrics {
    /// The count and sum of each series.
    series: Mutex<BTreeMap<(String, Labels), (u64, f64)>>,
}

impl PluginMetrics {
    pub fn add_to_counter(&self, name: String, labels: Labels, amount: u64) {
        self.record_in_histogram(name, labels, amount as f64);
    }

    pub fn record_in_histogram(&self, name: String, labels: Labels, value: f64) {
        let mut series = self.series.lock();
        let key = (name, labels);
        if series.len() < MAX_SERIES || series.contains_key(&key) {
            let (count, sum) = series.entry(key).or_default();
            (*count, *sum) = (*count + 1, *sum + value);
        }
    }
}
