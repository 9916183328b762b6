//! Whether the gateway is ready for traffic.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::Vital;

#[derive(Default)]
pub struct Health {
    vitals: Mutex<Vec<Arc<Vital>>>,
    is_stopping: AtomicBool,
}

impl Health {
    pub fn watch(&self, vitals: Vec<Arc<Vital>>) {
        *self.vitals.lock() = vitals;
    }

    pub fn vitals(&self) -> Vec<Arc<Vital>> {
        self.vitals.lock().clone()
    }

    pub fn is_ready(&self) -> bool {
        !self.is_stopping() && self.vitals.lock().iter().all(|vital| vital.is_up())
    }

    pub fn report_stopping(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Relaxed)
    }
}
