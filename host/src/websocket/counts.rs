//! An endpoint's figures, for metrics and the status page.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::telemetry::Figures;

#[derive(Default)]
pub struct Counts {
    pub clients: AtomicU64,
    pub messages_in: AtomicU64,
    pub messages_out: AtomicU64,
    pub dropped: AtomicU64,
    pub reconnects: AtomicU64,
}

pub fn count(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Ordering::Relaxed);
}

impl Counts {
    pub fn show(&self, figures: &mut Figures) {
        figures.gauge("clients", "Clients that are connected", &self.clients);
        figures.counter_by(
            "messages",
            "Messages read from clients, and queued for them, once for each recipient",
            "direction",
            [("in", &self.messages_in), ("out", &self.messages_out)],
        );
        figures.counter("dropped", "Messages that could not be passed on", &self.dropped);
        figures.counter("reconnects", "Backend connections made after a failure", &self.reconnects);
    }
}
