//! The figures of one moment, by metric, and their text for Prometheus.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::mem::discriminant;

pub type Labels = Vec<(String, String)>;

#[derive(Default)]
pub struct Families(pub BTreeMap<String, Family>);

pub struct Family {
    pub help: &'static str,
    /// Never empty, and all of one kind.
    pub series: Vec<(Labels, Value)>,
}

#[derive(Clone)]
pub enum Value {
    Counter(f64),
    Gauge(f64),
    Histogram(Distribution),
}

#[derive(Clone)]
pub struct Distribution {
    pub bounds: &'static [f64],
    /// One for each bound, and one for the values past them all. They are not cumulative.
    pub counts: Vec<u64>,
    pub sum: f64,
}

impl Distribution {
    pub fn bucket(bounds: &[f64], value: f64) -> usize {
        bounds.partition_point(|bound| *bound < value)
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// An estimate, which takes values to be spread evenly in their bucket.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let mut rank = share * self.count() as f64;
        for (index, &count) in self.counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            if rank <= count as f64 {
                let low = index.checked_sub(1).map_or(0.0, |below| self.bounds[below]);
                let high = self.bounds.get(index).copied().unwrap_or(low);
                return Some(low + (high - low) * rank / count as f64);
            }
            rank -= count as f64;
        }
        None
    }
}

impl Families {
    /// A series of another kind than its family is left out, since it would spoil the whole scrape.
    pub fn add(&mut self, name: &str, help: &'static str, labels: Labels, value: Value) {
        let family = self.0.entry(name.into()).or_insert(Family { help, series: Vec::new() });
        if family.series.first().is_none_or(|(_, it)| discriminant(it) == discriminant(&value)) {
            family.series.push((labels, value));
        }
    }
}

/// Prometheus's text format, version 0.0.4.
impl fmt::Display for Families {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for (name, Family { help, series }) in &self.0 {
            let kind = match series[0].1 {
                Value::Counter(_) => "counter",
                Value::Gauge(_) => "gauge",
                Value::Histogram(_) => "histogram",
            };
            writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
            for (labels, value) in series {
                let listed = list(labels)?;
                let braced =
                    if labels.is_empty() { String::new() } else { format!("{{{listed}}}") };
                match value {
                    Value::Counter(it) | Value::Gauge(it) => writeln!(out, "{name}{braced} {it}")?,
                    Value::Histogram(Distribution { bounds, counts, sum }) => {
                        let (comma, mut so_far) = (if labels.is_empty() { "" } else { "," }, 0);
                        let bounds = bounds.iter().map(f64::to_string).chain(["+Inf".into()]);
                        for (bound, count) in bounds.zip(counts) {
                            so_far += count;
                            writeln!(
                                out,
                                "{name}_bucket{{{listed}{comma}le=\"{bound}\"}} {so_far}"
                            )?;
                        }
                        writeln!(out, "{name}_sum{braced} {sum}\n{name}_count{braced} {so_far}")?;
                    }
                }
            }
        }
        Ok(())
    }
}

fn list(labels: &Labels) -> Result<String, fmt::Error> {
    let mut listed = String::new();
    for (name, value) in labels {
        let comma = if listed.is_empty() { "" } else { "," };
        let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        write!(listed, "{comma}{name}=\"{value}\"")?;
    }
    Ok(listed)
}

pub fn labels<const N: usize>(pairs: [(&str, &str); N]) -> Labels {
    pairs.map(|(name, value)| (name.into(), value.into())).into()
}

/// A user's word as a part of a metric's name.
pub fn identifier(word: &str) -> String {
    word.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_")
}

/// Adds a label that a user named, under a name that is valid and not yet taken.
pub fn add_label(labels: &mut Labels, name: &str, value: &str) {
    let mut name = identifier(name);
    while !name.starts_with(|letter: char| letter.is_ascii_alphabetic())
        || matches!(&*name, "le" | "quantile")
        || labels.iter().any(|(taken, _)| *taken == name)
    {
        name.insert_str(0, "exported_");
    }
    labels.push((name, value.into()));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Distribution {
        Distribution { bounds: &[1.0, 2.0], counts: vec![2, 4, 2], sum: 13.5 }
    }

    #[test]
    fn buckets_are_cumulative_and_labels_stay_text() {
        let mut families = Families::default();
        families.add("t", "Time", labels([("a", "\"\\\n")]), Value::Histogram(sample()));
        families.add("t", "Time", labels([]), Value::Counter(1.0));
        let expected = r#"# HELP t Time
# TYPE t histogram
t_bucket{a="\"\\\n",le="1"} 2
t_bucket{a="\"\\\n",le="2"} 6
t_bucket{a="\"\\\n",le="+Inf"} 8
t_sum{a="\"\\\n"} 13.5
t_count{a="\"\\\n"} 8
"#;
        assert_eq!(families.to_string(), expected);
    }

    #[test]
    fn a_bound_belongs_to_its_bucket_and_quantiles_interpolate() {
        assert_eq!([1.0, 1.5, 9.0].map(|it| Distribution::bucket(&[1.0, 2.0], it)), [0, 1, 2]);
        assert_eq!([0.5, 0.99].map(|share| sample().quantile(share)), [Some(1.5), Some(2.0)]);
        assert_eq!(Distribution { counts: vec![0; 3], ..sample() }.quantile(0.5), None);
    }
}
