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

use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// `weir_websocket_*{endpoint}`
    Socket,
    /// `weir_agent_*{agent}`
    Agent,
}

#[derive(Default)]
pub struct Registry {
    parts: Vec<Part>,
}

struct Part {
    kind: Kind,
    name: String,
    read: Box<dyn Fn(&mut Figures) + Send + Sync>,
}

impl Registry {
    /// `read` runs only when somebody looks. Give the part the same name as its `Vital`.
    pub fn register(
        &mut self,
        kind: Kind,
        name: impl Into<String>,
        read: impl Fn(&mut Figures) + Send + Sync + 'static,
    ) {
        self.parts.push(Part { kind, name: name.into(), read: Box::new(read) });
    }

    /// The name and present figures of each part of this kind.
    pub fn read(&self, kind: Kind) -> impl Iterator<Item = (&str, Vec<Figure>)> {
        self.parts.iter().filter(move |part| part.kind == kind).map(|part| {
            let mut figures = Figures::default();
            (part.read)(&mut figures);
            (&*part.name, figures.0)
        })
    }
}

#[derive(Default)]
pub struct Figures(Vec<Figure>);

pub struct Figure {
    pub name: &'static str,
    pub help: &'static str,
    pub is_counter: bool,
    /// Fixed text, so that the number of series is bounded.
    pub label: Option<(&'static str, &'static str)>,
    pub value: f64,
}

impl Figures {
    /// A level that rises and falls.
    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: impl Number) {
        self.0.push(Figure { name, help, is_counter: false, label: None, value: value.read() });
    }

    /// A count that only rises. `_total` is added to its name.
    pub fn counter(&mut self, name: &'static str, help: &'static str, value: impl Number) {
        self.0.push(Figure { name, help, is_counter: true, label: None, value: value.read() });
    }

    /// A counter with a series for each value of one label.
    pub fn counter_by(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        values: impl IntoIterator<Item = (&'static str, impl Number)>,
    ) {
        self.0.extend(values.into_iter().map(|(text, value)| Figure {
            name,
            help,
            is_counter: true,
            label: Some((label, text)),
            value: value.read(),
        }));
    }
}

/// A number, or an atomic that holds one.
pub trait Number {
    fn read(self) -> f64;
}

macro_rules! numbers {
    ($($plain:ty, $atomic:ty);*) => {$(
        impl Number for $plain {
            fn read(self) -> f64 {
                self as f64
            }
        }

        impl Number for &$atomic {
            fn read(self) -> f64 {
                self.load(Ordering::Relaxed) as f64
            }
        }
    )*};
}

numbers!(u64, AtomicU64; usize, AtomicUsize; i64, AtomicI64);

impl Number for bool {
    fn read(self) -> f64 {
        self.into()
    }
}
