//! The parts of one config that have figures to show, in metrics and on the status page.
//!
//! A part keeps plain atomics, and registers a function that reads them, on every build:
//!
//! ```text
//! setup.built.metrics.register(Kind::Socket, "/chat/{room}", move |figures| {
//!     figures.gauge("clients", "Clients that are connected", &stats.clients);
//!     figures.counter("reconnects", "Connections made to the backend", &stats.reconnects);
//!     figures.counter_by("messages", "Messages passed on", "from",
//!         [("client", &stats.from_clients), ("backend", &stats.from_backend)]);
//! });
//! ```
//!
//! That gives `weir_websocket_clients{endpoint="/chat/{room}"}`, `weir_websocket_reconnects_total`
//! and so on. A registry goes with its config, so nothing has to be unregistered; counters carry on
//! over a reload if their atomics do.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::families::{add_label, labels};
use super::otlp::{KeyValue, Span};
use super::probe::Spans;
use super::scope::Scope;
use super::{
    Families, Figure, Figures, Kind, Meter, PluginMetrics, Probe, Propagation, SpanQueue, Subject,
    Value,
};
use crate::config::Config;

const BREAKER_STATES: [&str; 3] = ["closed", "open", "half-open"];

#[derive(Default)]
pub struct Registry {
    scope: Scope,
    propagation: Option<Propagation>,
    queues: Arc<[Arc<SpanQueue>]>,
    meters: BTreeMap<Subject, Arc<Meter>>,
    breakers: BTreeMap<Subject, Box<dyn Fn() -> &'static str + Send + Sync>>,
    plugins: BTreeMap<String, Arc<PluginMetrics>>,
    parts: Vec<Part>,
}

struct Part {
    kind: Kind,
    name: String,
    read: Box<dyn Fn(&mut Figures) + Send + Sync>,
}

impl Registry {
    /// Spans go to each of the `queues`.
    pub fn new(config: &Config, queues: Arc<[Arc<SpanQueue>]>) -> Self {
        let propagation = Propagation::new(&config.extra_config);
        Self { scope: Scope::new(config), propagation, queues, ..Self::default() }
    }

    pub fn propagation(&self) -> Option<Propagation> {
        self.propagation.clone()
    }

    /// `read` runs only when somebody looks. Give the part the same name as its `Vital`.
    pub fn register(
        &mut self,
        kind: Kind,
        name: impl Into<String>,
        read: impl Fn(&mut Figures) + Send + Sync + 'static,
    ) {
        self.parts.push(Part { kind, name: name.into(), read: Box::new(read) });
    }

    pub fn register_breaker(
        &mut self,
        backend: Subject,
        state: impl Fn() -> &'static str + Send + Sync + 'static,
    ) {
        self.breakers.insert(backend, Box::new(state));
    }

    /// Where a plugin's own metrics go, unless nobody would see them.
    pub fn register_plugin(
        &mut self,
        name: &str,
        metrics: Arc<PluginMetrics>,
    ) -> Option<Arc<PluginMetrics>> {
        self.plugins.insert(name.into(), metrics.clone());
        self.scope.has_readers.then_some(metrics)
    }

    pub fn measures(&self, subject: &Subject) -> bool {
        self.scope.has_readers
            && self.scope.wishes(subject).has_metrics
            && !self.scope.skips(subject)
            && subject.metric_names().is_some()
    }

    /// See `Setup::probe`, which finds the meter.
    pub fn probe(&mut self, subject: Subject, meter: Option<Arc<Meter>>) -> Option<Box<Probe>> {
        let (wishes, is_skipped) = (self.scope.wishes(&subject), self.scope.skips(&subject));
        let spans = (wishes.has_spans && !is_skipped && !self.queues.is_empty()).then(|| {
            let (name, kind, mut attributes) = subject.span();
            attributes
                .extend(wishes.span_attributes.iter().map(|it| KeyValue::text(&it.key, &it.value)));
            let model = Span { name, kind: kind as i32, attributes, ..Span::default() };
            Spans { model, queues: self.queues.clone() }
        });
        // Even with nothing to record, a backend passes the trace on, and a route lets it be recorded.
        let carries_traces = match subject {
            Subject::Backend { .. } => self.propagation.is_some(),
            _ => !is_skipped && !self.queues.is_empty(),
        };
        self.meters.extend(meter.clone().map(|meter| (subject, meter)));
        (meter.is_some() || carries_traces).then(|| Box::new(Probe { meter, spans }))
    }

    pub fn meters(&self) -> &BTreeMap<Subject, Arc<Meter>> {
        &self.meters
    }

    /// The state of each backend that has a breaker.
    pub fn breakers(&self) -> impl Iterator<Item = (&Subject, &'static str)> {
        self.breakers.iter().map(|(backend, state)| (backend, state()))
    }

    /// The name and present figures of each part of this kind.
    pub fn read(&self, kind: Kind) -> impl Iterator<Item = (&str, Vec<Figure>)> {
        self.parts.iter().filter(move |part| part.kind == kind).map(|part| {
            let mut figures = Figures::default();
            (part.read)(&mut figures);
            (&*part.name, figures.0)
        })
    }

    pub fn report(&self, families: &mut Families) {
        for (subject, meter) in &self.meters {
            self.report_meter(subject, meter, families);
        }
        for (backend, present) in self.breakers() {
            for state in BREAKER_STATES {
                let labels = [backend.labels(), labels([("state", state)])].concat();
                let value = Value::Gauge((state == present).into());
                families.add(
                    "weir_circuit_breaker_state",
                    "1 for the state it is in",
                    labels,
                    value,
                );
            }
        }
        for (name, metrics) in &self.plugins {
            metrics.report(name, families);
        }
        for kind in [Kind::Socket, Kind::Agent] {
            let (prefix, label) = kind.naming();
            for (part, figures) in self.read(kind) {
                for Figure { name, help, is_counter, label: detail, value } in figures {
                    let mut labels = labels([(label, part)]);
                    labels.extend(detail.map(|(name, value)| (name.into(), value.into())));
                    let (ending, value) = match is_counter {
                        true => ("_total", Value::Counter(value)),
                        false => ("", Value::Gauge(value)),
                    };
                    families.add(&format!("{prefix}_{name}{ending}"), help, labels, value);
                }
            }
        }
        if !self.queues.is_empty() {
            let dropped = Value::Counter(self.queues.iter().map(|it| it.dropped() as f64).sum());
            families.add(
                "weir_spans_dropped_total",
                "Spans that no collector took",
                vec![],
                dropped,
            );
        }
    }

    fn report_meter(&self, subject: &Subject, meter: &Meter, families: &mut Families) {
        let Some(names) = subject.metric_names() else { return };
        // The ending's label holds its place from the start, so that no fixed label takes its name.
        let mut by_ending = [subject.labels(), labels([(names.ending_label, "")])].concat();
        let place = by_ending.len() - 1;
        for fixed in &self.scope.wishes(subject).labels {
            add_label(&mut by_ending, &fixed.key, &fixed.value);
        }
        let mut plain = by_ending.clone();
        plain.remove(place);

        if let Some((name, help)) = names.in_flight {
            families.add(name, help, plain.clone(), Value::Gauge(meter.in_flight() as f64));
        }
        for (ending, count) in meter.endings() {
            by_ending[place].1 = ending.label().into();
            let (name, help) = names.calls;
            families.add(name, help, by_ending.clone(), Value::Counter(count as f64));
        }
        // Thousands of idle routes would otherwise make twenty series each.
        if meter.is_used() {
            let (name, help) = names.durations;
            families.add(name, help, plain, Value::Histogram(meter.durations()));
        }
    }
}
