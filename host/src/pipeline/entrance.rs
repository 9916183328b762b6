//! What a request passes before any backend is called. WebSocket handshakes pass it too.

use std::time::Duration;

use super::{Blueprint, Workshop};
use crate::message::{Fault, Request, Response};
use crate::plugin::Chain;

pub struct Entrance {
    pub plugins: Chain,
    timeout: Duration,
}

impl Entrance {
    pub fn new(blueprint: &Blueprint, workshop: &mut Workshop) -> Self {
        let plugins =
            workshop.plugins.attach(&blueprint.extra.plugins, blueprint.place, workshop.setup);
        Self { plugins, timeout: blueprint.timeout }
    }

    /// Returns the reply of a plugin that answers by itself.
    pub async fn enter(&self, request: &mut Request) -> Result<Option<Box<Response>>, Fault> {
        request.timeout = self.timeout;
        self.plugins.on_request(request).await
    }
}
