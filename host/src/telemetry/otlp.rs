//! The messages of OTLP that the gateway sends, with the field numbers of `opentelemetry-proto`.

use std::time::SystemTime;

use bytes::Bytes;
use prost::Message;

use super::families::{Families, Family, Labels, Value};

const MAX_VALUE_BYTES: usize = 512;
const CUMULATIVE: i32 = 2;

/// Nanoseconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

/// A request to export spans or metrics, which are wrapped alike. Each item is encoded already.
pub fn export_request(resource: &[KeyValue], items: Vec<Bytes>) -> Vec<u8> {
    let scope = Scope { name: "weir".into(), version: env!("CARGO_PKG_VERSION").into() };
    let of_resource = OfResource {
        resource: Some(Resource { attributes: resource.into() }),
        of_scope: Some(OfScope { scope: Some(scope), items }),
    };
    Export { of_resource: Some(of_resource) }.encode_to_vec()
}

/// Each family as an encoded metric; a large one as several, so that pushes can be kept small.
pub fn metrics(families: &Families, since: u64) -> Vec<Bytes> {
    const SERIES_A_METRIC: usize = 100;
    let time = now();
    let parts = families.0.iter().flat_map(|(name, Family { help, series })| {
        series.chunks(SERIES_A_METRIC).map(move |series| (name, *help, series))
    });
    let encode = |(name, help, series): (&String, &str, &[(Labels, Value)])| {
        let mut metric =
            Metric { name: name.clone(), description: help.into(), ..Metric::default() };
        for (labels, value) in series {
            metric.add(labels, value, since, time);
        }
        metric.encode_to_vec().into()
    };
    parts.map(encode).collect()
}

#[derive(Clone, Message)]
struct Export {
    #[prost(message, optional, tag = 1)]
    of_resource: Option<OfResource>,
}

#[derive(Clone, Message)]
struct OfResource {
    #[prost(message, optional, tag = 1)]
    resource: Option<Resource>,
    #[prost(message, optional, tag = 2)]
    of_scope: Option<OfScope>,
}

#[derive(Clone, Message)]
struct Resource {
    #[prost(message, repeated, tag = 1)]
    attributes: Vec<KeyValue>,
}

#[derive(Clone, Message)]
struct OfScope {
    #[prost(message, optional, tag = 1)]
    scope: Option<Scope>,
    #[prost(bytes = "bytes", repeated, tag = 2)]
    items: Vec<Bytes>,
}

#[derive(Clone, Message)]
struct Scope {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(string, tag = 2)]
    version: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct KeyValue {
    #[prost(string, tag = 1)]
    key: String,
    #[prost(message, optional, tag = 2)]
    value: Option<AnyValue>,
}

#[derive(Clone, PartialEq, Message)]
struct AnyValue {
    #[prost(string, optional, tag = 1)]
    text: Option<String>,
    #[prost(int64, optional, tag = 3)]
    number: Option<i64>,
}

impl KeyValue {
    pub fn text(key: &str, text: &str) -> Self {
        let text = Some(text[..text.floor_char_boundary(MAX_VALUE_BYTES)].into());
        Self { key: key.into(), value: Some(AnyValue { text, number: None }) }
    }

    pub fn number(key: &str, number: i64) -> Self {
        Self { key: key.into(), value: Some(AnyValue { text: None, number: Some(number) }) }
    }
}

#[derive(Clone, Copy)]
pub enum SpanKind {
    Internal = 1,
    Server = 2,
    Client = 3,
    Consumer = 5,
}

#[derive(Clone, Message)]
pub struct Span {
    #[prost(bytes = "vec", tag = 1)]
    pub trace_id: Vec<u8>,
    #[prost(bytes = "vec", tag = 2)]
    pub span_id: Vec<u8>,
    #[prost(bytes = "vec", tag = 4)]
    pub parent_span_id: Vec<u8>,
    #[prost(string, tag = 5)]
    pub name: String,
    #[prost(int32, tag = 6)]
    pub kind: i32,
    #[prost(fixed64, tag = 7)]
    pub start: u64,
    #[prost(fixed64, tag = 8)]
    pub end: u64,
    #[prost(message, repeated, tag = 9)]
    pub attributes: Vec<KeyValue>,
    #[prost(message, optional, tag = 15)]
    pub status: Option<Status>,
}

#[derive(Clone, Message)]
pub struct Status {
    #[prost(int32, tag = 3)]
    code: i32,
}

impl Status {
    pub const ERROR: Self = Self { code: 2 };
}

#[derive(Clone, Message)]
struct Metric {
    #[prost(string, tag = 1)]
    name: String,
    #[prost(string, tag = 2)]
    description: String,
    #[prost(message, optional, tag = 5)]
    gauge: Option<Points>,
    #[prost(message, optional, tag = 7)]
    sum: Option<Points>,
    #[prost(message, optional, tag = 9)]
    histogram: Option<Points>,
}

/// A gauge, a sum or a histogram. Each has only the fields that are set for it.
#[derive(Clone, Message)]
struct Points {
    #[prost(bytes = "vec", repeated, tag = 1)]
    points: Vec<Vec<u8>>,
    #[prost(int32, tag = 2)]
    temporality: i32,
    #[prost(bool, tag = 3)]
    is_monotonic: bool,
}

#[derive(Clone, Message)]
struct NumberPoint {
    #[prost(fixed64, tag = 2)]
    since: u64,
    #[prost(fixed64, tag = 3)]
    time: u64,
    #[prost(double, optional, tag = 4)]
    value: Option<f64>,
    #[prost(message, repeated, tag = 7)]
    attributes: Vec<KeyValue>,
}

#[derive(Clone, Message)]
struct HistogramPoint {
    #[prost(fixed64, tag = 2)]
    since: u64,
    #[prost(fixed64, tag = 3)]
    time: u64,
    #[prost(fixed64, tag = 4)]
    count: u64,
    #[prost(double, optional, tag = 5)]
    sum: Option<f64>,
    #[prost(fixed64, repeated, tag = 6)]
    counts: Vec<u64>,
    #[prost(double, repeated, tag = 7)]
    bounds: Vec<f64>,
    #[prost(message, repeated, tag = 9)]
    attributes: Vec<KeyValue>,
}

impl Metric {
    fn add(&mut self, labels: &Labels, value: &Value, since: u64, time: u64) {
        let attributes = labels.iter().map(|(key, value)| KeyValue::text(key, value)).collect();
        let point = match value {
            Value::Gauge(value) | Value::Counter(value) => {
                NumberPoint { since, time, value: Some(*value), attributes }.encode_to_vec()
            }
            Value::Histogram(it) => {
                let (count, sum) = (it.count(), Some(it.sum));
                let (counts, bounds) = (it.counts.clone(), it.bounds.into());
                HistogramPoint { since, time, count, sum, counts, bounds, attributes }
                    .encode_to_vec()
            }
        };
        let (data, temporality, is_monotonic) = match value {
            Value::Gauge(_) => (&mut self.gauge, 0, false),
            Value::Counter(_) => (&mut self.sum, CUMULATIVE, true),
            Value::Histogram(_) => (&mut self.histogram, CUMULATIVE, false),
        };
        let empty = Points { points: Vec::new(), temporality, is_monotonic };
        data.get_or_insert(empty).points.push(point);
    }
}
