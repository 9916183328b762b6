//! What an endpoint keeps across reloads: its clients, and the way to its backend.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arc_swap::ArcSwap;
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::backlog::{Backlog, Kind, Letter};
use super::counts::{Counts, count};
use super::dial::Hosts;
use super::directory::{Directory, Slot};
use super::frame::{Close, Payload};
use super::member::Member;
use super::wire::Round;
use crate::config;
use crate::message::Envelope;
use crate::plugin::Chain;
use crate::upstream::{Backoff, Client};

/// KrakenD's words, which clients may rely on.
const EMPTY_CONNECTION: &str = "empty connection";

pub struct Hub {
    /// Such as `websocket /chat/{room}`, for the log.
    pub label: String,
    pub settings: config::WebSocket,
    pub hosts: Hosts,
    pub live: ArcSwap<Live>,
    pub directory: RwLock<Directory<Arc<Member>>>,
    /// When multiplexing.
    pub backlog: Backlog,
    /// Tells a backend connection that had been given up to start again.
    pub revived: Notify,
    pub counts: Counts,
    pub stop: CancellationToken,
    pub tasks: TaskTracker,
}

/// What each reload replaces. Nothing holds it for longer than one message or one attempt to connect.
pub struct Live {
    pub plugins: Chain,
    pub client: Arc<Client>,
}

impl Hub {
    pub fn new(label: String, settings: config::WebSocket, hosts: Hosts, live: Arc<Live>) -> Self {
        let (directory, backlog, revived, counts, stop, tasks) = Default::default();
        let live = ArcSwap::new(live);
        Self { label, settings, hosts, live, directory, backlog, revived, counts, stop, tasks }
    }

    pub fn take_over(&self, live: Arc<Live>) {
        self.live.store(live);
        if self.backlog.reopen() {
            self.revived.notify_one();
        }
    }

    pub fn backoff(&self) -> Backoff {
        Backoff::new(self.settings.backoff_strategy, self.settings.max_retries)
    }

    pub fn enter(&self, member: &Arc<Member>) -> Slot {
        self.counts.clients.fetch_add(1, Ordering::Relaxed);
        let slot = self.directory.write().add(member.clone());
        if self.stop.is_cancelled() {
            member.wire.close(Close::GOING_AWAY);
        }
        slot
    }

    /// Lets messages find a client, and tells a shared backend of it.
    pub fn admit(&self, slot: Slot, member: &Arc<Member>) {
        let announces = self.settings.connect_event && !self.settings.enable_direct_communication;
        let (event, peer) =
            (announces.then(|| Letter::connected(member)), member.peer.lock().clone());
        // Under one lock, so that `announce_all` finds both the client and its event, or neither.
        let mut directory = self.directory.write();
        directory.list(slot, peer);
        if let Some(event) = event {
            self.backlog.post(event);
        }
    }

    /// Tells a new backend connection of each client, once.
    pub fn announce_all(&self) {
        if self.settings.connect_event {
            let (directory, mut events) = (self.directory.read(), Vec::new());
            directory.visit(&Envelope::default(), |member| events.push(Letter::connected(member)));
            self.backlog.announce(events);
        }
    }

    pub fn leave(&self, slot: Slot) {
        self.directory.write().remove(slot);
        self.counts.clients.fetch_sub(1, Ordering::Relaxed);
    }

    /// Returns when every client has gone.
    pub async fn close_clients(&self) {
        self.stop.cancel();
        self.directory.read().all().for_each(|member| member.wire.close(Close::GOING_AWAY));
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Queues a message for each client that it is for, and says how many they were.
    pub fn deliver(&self, envelope: &Envelope) -> usize {
        let frame = Payload::of(envelope.body.clone()).frame(Role::Server);
        let (mut recipients, mut queued, mut round) = (0, 0, Round::default());
        self.directory.read().visit(envelope, |member| {
            recipients += 1;
            queued += usize::from(member.wire.offer(&frame, &mut round));
        });
        count(&self.counts.messages_out, queued);
        count(&self.counts.dropped, recipients - queued);
        recipients
    }

    /// Gives up on the messages that wait for a backend.
    pub fn bounce_all(&self, backlog: &Backlog) {
        for letter in backlog.abandon().iter().filter(|letter| letter.kind == Kind::Message) {
            self.bounce(letter.sender.upgrade().as_deref());
        }
    }

    pub fn bounce(&self, sender: Option<&Member>) {
        tracing::error!("{}: Writing request: {EMPTY_CONNECTION}", self.label);
        count(&self.counts.dropped, 1);
        // A direct client is closed, which tells it enough.
        let tells =
            !self.settings.enable_direct_communication || self.settings.return_error_details;
        if let Some(sender) = sender.filter(|_| tells) {
            sender.send(Payload::error(EMPTY_CONNECTION));
        }
    }

    pub fn warn_of_size(&self, sender: &str) {
        count(&self.counts.dropped, 1);
        tracing::warn!(
            "{}: Reading from the connection: read limit exceeded: a message from {sender} is \
             larger than max_message_size ({} bytes), and is dropped",
            self.label,
            self.settings.max_message_size.0
        );
    }
}
