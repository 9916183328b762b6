//! The counters and histograms that one plugin records.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::families::{Distribution, Families, Labels, Value, add_label, identifier, labels};

const MAX_SERIES: usize = 256;
const MAX_LABELS: usize = 8;
/// For a name, and for a label's name or value.
const MAX_TEXT_BYTES: usize = 128;
/// Nothing says what a plugin measures, so these span seconds, counts and sizes alike.
const BOUNDS: [f64; 16] =
    [0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1.0, 5.0, 10.0, 50.0, 100.0, 500.0, 1e3, 1e4, 1e5, 1e6];

#[derive(Default)]
pub struct PluginMetrics(Mutex<Recorded>);

#[derive(Default)]
struct Recorded {
    /// By their names as exported, so that two spellings cannot make the same series twice.
    series: BTreeMap<(String, Labels), Value>,
    dropped: u64,
}

impl PluginMetrics {
    pub fn add_to_counter(&self, name: &str, labels: Labels, amount: u64) {
        let name = identifier(name);
        let name = format!("{}_total", name.strip_suffix("_total").unwrap_or(&name));
        self.update(
            name,
            labels,
            || Value::Counter(0.0),
            |value| {
                if let Value::Counter(count) = value {
                    *count += amount as f64;
                }
            },
        );
    }

    pub fn record_in_histogram(&self, name: &str, labels: Labels, sample: f64) {
        if !sample.is_finite() {
            return self.0.lock().dropped += 1;
        }
        let mut name = identifier(name);
        // These endings belong to the series of other metrics.
        if ["_total", "_sum", "_count", "_bucket"].iter().any(|ending| name.ends_with(ending)) {
            name.push_str("_values");
        }
        let empty =
            || Distribution { bounds: &BOUNDS, counts: vec![0; BOUNDS.len() + 1], sum: 0.0 };
        self.update(
            name,
            labels,
            || Value::Histogram(empty()),
            |value| {
                if let Value::Histogram(Distribution { counts, sum, .. }) = value {
                    counts[Distribution::bucket(&BOUNDS, sample)] += 1;
                    *sum = (*sum + sample).clamp(f64::MIN, f64::MAX);
                }
            },
        );
    }

    fn update(
        &self,
        name: String,
        mut given: Labels,
        empty: impl FnOnce() -> Value,
        change: impl FnOnce(&mut Value),
    ) {
        let is_long = |text: &String| text.len() > MAX_TEXT_BYTES;
        if given.len() > MAX_LABELS
            || is_long(&name)
            || given.iter().any(|it| is_long(&it.0) || is_long(&it.1))
        {
            return self.0.lock().dropped += 1;
        }
        given.sort();
        let mut key = (name, labels([("plugin", "")]));
        // To Prometheus an empty label is no label.
        for (name, value) in given.iter().filter(|(_, value)| !value.is_empty()) {
            add_label(&mut key.1, name, value);
        }
        key.1[1..].sort();

        let Recorded { series, dropped } = &mut *self.0.lock();
        if series.len() < MAX_SERIES || series.contains_key(&key) {
            change(series.entry(key).or_insert_with(empty));
        } else {
            *dropped += 1;
        }
    }

    pub(super) fn report(&self, plugin: &str, families: &mut Families) {
        let recorded = self.0.lock();
        for ((name, labels), value) in &recorded.series {
            let mut labels = labels.clone();
            labels[0].1 = plugin.into();
            families.add(&format!("weir_custom_{name}"), "From a plugin", labels, value.clone());
        }
        families.add(
            "weir_plugin_samples_dropped_total",
            "Samples of a plugin's own metrics that were past a limit",
            labels([("plugin", plugin)]),
            Value::Counter(recorded.dropped as f64),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(metrics: &PluginMetrics) -> String {
        let mut families = Families::default();
        metrics.report("p", &mut families);
        families.to_string()
    }

    #[test]
    fn any_name_gives_one_valid_series() {
        let metrics = PluginMetrics::default();
        metrics.add_to_counter("a b", labels([("plugin", "x"), ("1.le", "y"), ("none", "")]), 1);
        metrics.add_to_counter("a.b_total", labels([("1-le", "y"), ("plugin", "x")]), 2);
        let series = r#"weir_custom_a_b_total{plugin="p",exported_1_le="y",exported_plugin="x"} 3"#;
        assert!(text(&metrics).contains(series), "{}", text(&metrics));
    }

    #[test]
    fn samples_past_a_limit_are_counted_and_known_series_go_on() {
        let metrics = PluginMetrics::default();
        for user in (0..MAX_SERIES + 10).chain([0]) {
            metrics.add_to_counter("n", labels([("user", &user.to_string())]), 1);
        }
        metrics.add_to_counter("n", labels([("user", &"x".repeat(MAX_TEXT_BYTES + 1))]), 1);
        metrics.record_in_histogram("h", labels([]), f64::NAN);
        let text = text(&metrics);
        assert_eq!(text.matches("user=").count(), MAX_SERIES);
        assert!(
            text.contains(r#"user="0"} 2"#) && text.contains(r#"dropped_total{plugin="p"} 12"#)
        );
    }
}
