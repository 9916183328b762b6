//! A client as plugins know it, from the socket-open hook to the socket-close hook.

use std::sync::Arc;

use super::frame::Close;
use super::hub::Hub;
use crate::message::{Context, Peer, SocketAction};
use crate::plugin::Hook;

/// Dropping it runs the socket-close hooks, so that they follow every socket-open however it ends.
pub struct Visitor {
    pub hub: Arc<Hub>,
    pub peer: Arc<Peer>,
    pub close_code: u16,
    context: Context,
}

impl Visitor {
    pub fn new(hub: Arc<Hub>, peer: Peer, context: Context) -> Self {
        Self { hub, peer: Arc::new(peer), close_code: Close::VANISHED.code, context }
    }

    /// Copies for a hook, which keeps what it was given if it is cancelled.
    pub fn lend(&mut self) -> (Peer, Context) {
        self.context.share();
        (Peer::clone(&self.peer), self.context.clone())
    }
}

impl Drop for Visitor {
    fn drop(&mut self) {
        let live = self.hub.live.load_full();
        if !live.plugins.has(Hook::SocketClose) {
            return;
        }
        let ((mut peer, mut context), hub, code) = (self.lend(), self.hub.clone(), self.close_code);
        self.hub.tasks.spawn(async move {
            for action in live.plugins.on_socket_close(&mut peer, &mut context, code).await {
                if let SocketAction::Publish(envelope) = action {
                    hub.deliver(&envelope);
                }
            }
        });
    }
}
