//! What a WebSocket endpoint or an agent says of itself.

use std::sync::atomic::{AtomicU64, Ordering};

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
    pub fn gauge(&mut self, name: &'static str, help: &'static str, value: &AtomicU64) {
        self.0.push(Figure { name, help, is_counter: false, label: None, value: read(value) });
    }

    /// A count that only rises. `_total` is added to its name.
    pub fn counter(&mut self, name: &'static str, help: &'static str, value: &AtomicU64) {
        self.0.push(Figure { name, help, is_counter: true, label: None, value: read(value) });
    }

    /// A counter with a series for each value of one label.
    pub fn counter_by<'a>(
        &mut self,
        name: &'static str,
        help: &'static str,
        label: &'static str,
        values: impl IntoIterator<Item = (&'static str, &'a AtomicU64)>,
    ) {
        self.0.extend(values.into_iter().map(|(text, value)| Figure {
            name,
            help,
            is_counter: true,
            label: Some((label, text)),
            value: read(value),
        }));
    }
}

fn read(number: &AtomicU64) -> f64 {
    number.load(Ordering::Relaxed) as f64
}
