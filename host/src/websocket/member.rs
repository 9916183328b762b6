//! A connected client, as other tasks know it.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use tokio::sync::Semaphore;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::envelope::{self, Content, Headers};
use super::frame::Payload;
use super::wire::{Round, Wire};
use crate::message::Peer;

pub struct Member {
    pub wire: Arc<Wire>,
    pub peer: Mutex<Arc<Peer>>,
    /// One for each further message of its own that may wait for the backend.
    pub places: Semaphore,
    headers: Option<Box<RawValue>>,
}

impl Member {
    pub fn new(wire: Arc<Wire>, peer: Arc<Peer>, headers: Headers, places: usize) -> Self {
        let headers = Some(headers).filter(|headers| !headers.is_empty());
        Self {
            wire,
            peer: Mutex::new(peer),
            places: Semaphore::new(places.min(Semaphore::MAX_PERMITS)),
            headers: headers.and_then(|headers| serde_json::value::to_raw_value(&headers).ok()),
        }
    }

    pub fn send(&self, payload: Payload) -> bool {
        self.wire.offer(&payload.frame(Role::Server), &mut Round::default())
    }

    /// An envelope in its name, framed for the backend.
    pub fn envelope(&self, content: Content) -> Bytes {
        let peer = self.peer.lock().clone();
        let body = envelope::write(&peer, self.headers.as_deref(), content).into();
        Payload { body, is_text: true }.frame(Role::Client)
    }
}
