//! The signs of life of an agent or a WebSocket backend.

use std::sync::atomic::{AtomicBool, Ordering};

use jiff::Timestamp;
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// `weir_websocket_*{endpoint}`
    Socket,
    /// `weir_agent_*{agent}`
    Agent,
}

impl Kind {
    /// What its metrics start with, and the label that holds a part's name.
    pub fn naming(self) -> (&'static str, &'static str) {
        match self {
            Self::Socket => ("weir_websocket", "endpoint"),
            Self::Agent => ("weir_agent", "agent"),
        }
    }
}

pub struct Vital {
    pub kind: Kind,
    pub name: String,
    is_up: AtomicBool,
    last_seen: Mutex<Option<Timestamp>>,
}

impl Vital {
    /// Down until it says otherwise.
    pub fn new(kind: Kind, name: String) -> Self {
        Self { kind, name, is_up: AtomicBool::new(false), last_seen: Mutex::new(None) }
    }

    pub fn report_alive(&self) {
        *self.last_seen.lock() = Some(Timestamp::now());
        self.is_up.store(true, Ordering::Relaxed);
    }

    pub fn report_down(&self) {
        self.is_up.store(false, Ordering::Relaxed);
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Ordering::Relaxed)
    }

    pub fn last_seen(&self) -> Option<Timestamp> {
        *self.last_seen.lock()
    }
}
