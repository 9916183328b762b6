//! What a WebSocket endpoint or an agent says of itself.

use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering};

#[derive(Default)]
pub struct Figures(pub(super) Vec<Figure>);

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
