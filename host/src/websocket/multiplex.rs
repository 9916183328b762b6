//! The one backend connection that all of an endpoint's clients share.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::sync::SetOnce;
use tokio::time::Instant;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_util::sync::CancellationToken;

use super::counts::count;
use super::dial::{Call, Host};
use super::envelope::{self, Parsed};
use super::frame::{Close, Payload};
use super::hub::Hub;
use super::line::{Ending, Incoming, Line};
use super::pulse::Pulse;
use super::reader::Reading;
use super::uplink;
use crate::message::Envelope;
use crate::plugin::Hook;
use crate::setup::Service;
use crate::telemetry::log::OneLine;
use crate::telemetry::{Kind, Vital};

const GREETING: &str = r#"{"msg":"KrakenD WS proxy starting"}"#;
/// This connection carries every client's traffic, so it reads in larger steps than one of theirs.
const MIN_READ_BUFFER: usize = 16 << 10;
/// A message has to be read to be passed over. Past this, the connection is renewed instead.
const MIN_READ_LIMIT: usize = 64 << 20;
/// Other tasks get a turn after this many deliveries. Fewer would leave less to write at once.
const DELIVERIES_A_TURN: usize = 100_000;

pub struct Multiplexer {
    hub: Arc<Hub>,
    call: Call,
    vital: Arc<Vital>,
    first_attempt: SetOnce<Result<(), String>>,
}

impl Service for Multiplexer {
    fn vital(&self) -> Option<Arc<Vital>> {
        Some(self.vital.clone())
    }

    fn required_at_startup(&self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async {
            if !self.hub.settings.require_at_startup {
                return Ok(());
            }
            let label = &self.hub.label;
            self.first_attempt.wait().await.clone().map_err(|cause| {
                format!("{label}: CRITICAL: the backend is required at start-up: {cause}")
            })
        })
    }

    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let hub = &self.hub;
            // The backend goes last, so that it hears of every client that leaves.
            let wind_down = async {
                stop.cancelled().await;
                hub.close_clients().await;
                hub.backlog.seal(Close::GOING_AWAY);
            };
            tokio::join!(self.stay_connected(), wind_down);
        })
    }
}

impl Multiplexer {
    pub fn new(hub: Arc<Hub>, call: Call, path: &str) -> Self {
        let vital = Arc::new(Vital::new(Kind::Socket, path.to_owned()));
        Self { hub, call, vital, first_attempt: SetOnce::new() }
    }

    async fn stay_connected(&self) {
        let hub = &self.hub;
        let mut is_first = true;
        loop {
            let connecting = hub.stop.run_until_cancelled(self.connect_patiently(is_first));
            let Some(mut line) = connecting.await else { break };
            is_first = false;
            self.vital.report_alive();
            hub.announce_all();
            let wire = line.wire.clone();
            let ending = uplink::converse(&hub.backlog, &wire, self.listen(&mut line)).await;
            self.vital.report_down();
            let finish = line.finish(ending.close(), hub.stop.clone());
            if hub.stop.is_cancelled() {
                finish.await;
                break;
            }
            uplink::warn_of_loss(hub, &ending);
            hub.tasks.spawn(finish);
        }
        hub.bounce_all(&hub.backlog);
    }

    async fn connect_patiently(&self, mut starts_afresh: bool) -> Line {
        let hub = &self.hub;
        loop {
            if starts_afresh {
                let attempt = self.connect().await;
                let _later =
                    self.first_attempt.set(attempt.as_ref().map(drop).map_err(Clone::clone));
                match attempt {
                    Ok(line) => return line,
                    Err(cause) => tracing::warn!("{}: Unable to connect: {cause}", hub.label),
                }
            }
            let renewed = tokio::select! {
                renewed = uplink::reconnect(hub, || self.connect()) => renewed,
                never = self.warn_of_waiting() => match never {},
            };
            if let Some(line) = renewed {
                return line;
            }
            hub.bounce_all(&hub.backlog);
            hub.revived.notified().await;
            starts_afresh = true;
        }
    }

    /// Once in an outage.
    async fn warn_of_waiting(&self) -> Infallible {
        self.hub.backlog.occupied().await;
        tracing::warn!("{}: messages wait for the backend", self.hub.label);
        std::future::pending().await
    }

    async fn connect(&self) -> Result<Line, String> {
        let mut causes = Vec::new();
        for host in self.hub.hosts.in_turn() {
            match self.greet(host).await {
                Ok(line) => {
                    tracing::info!("{}: connected to {host}", self.hub.label);
                    return Ok(line);
                }
                Err(cause) => causes.push(format!("{host}: {}", OneLine(cause))),
            }
        }
        Err(causes.join("; "))
    }

    async fn greet(&self, host: &Host) -> Result<Line, String> {
        let (settings, timeout) = (&self.hub.settings, self.hub.hosts.timeout);
        let client = self.hub.live.load().client.clone();
        let opened = host.open(&client, &self.call, timeout).await.map_err(|it| it.to_string())?;
        let reading = Reading {
            buffer: settings.read_buffer_size.0.max(MIN_READ_BUFFER),
            limit: MIN_READ_LIMIT + settings.max_message_size.0 * 2,
        };
        let mut line = Line::new(opened.socket, Role::Client, reading, settings);
        line.wire.push(Payload::of(GREETING).frame(Role::Client));
        line.expiry = Some(Instant::now() + timeout);
        loop {
            match line.next().await {
                Ok(Incoming::Message(answer)) if answer.body == "OK" => break,
                Ok(Incoming::Message(_)) => return Err("the greeting's answer is not OK".into()),
                Ok(Incoming::Pong) => {}
                Err(ending) => return Err(format!("the greeting got no OK: {ending}")),
            }
        }
        (line.expiry, line.pulse) = (None, Some(Pulse::new(settings, Instant::now())));
        Ok(line)
    }

    async fn listen(&self, line: &mut Line) -> Ending {
        let mut deliveries = 0;
        loop {
            let message = match line.next().await {
                Ok(Incoming::Message(message)) => message.body,
                Ok(Incoming::Pong) => {
                    self.vital.report_alive();
                    continue;
                }
                Err(ending) => return ending,
            };
            let Some(mut envelope) = self.open(message) else { continue };
            if self.hub.live.load().plugins.has(Hook::BackendMessage) {
                let live = self.hub.live.load_full();
                match line.meanwhile(live.plugins.on_backend_message(&mut envelope)).await {
                    Ok(Ok(true)) => {}
                    Ok(Ok(false)) => continue,
                    // No one client is to blame, and the plugin may have been meant to hide something.
                    Ok(Err(_logged)) => {
                        count(&self.hub.counts.dropped, 1);
                        continue;
                    }
                    Err(ending) => return ending,
                }
            }
            deliveries += self.hub.deliver(&envelope);
            if deliveries >= DELIVERIES_A_TURN {
                deliveries = 0;
                tokio::task::yield_now().await;
            }
        }
    }

    fn open(&self, message: Bytes) -> Option<Envelope> {
        let hub = &self.hub;
        let flaw = match envelope::parse(&message) {
            Parsed::Envelope(envelope) => return self.within_limit(envelope),
            Parsed::Unrecognized if hub.settings.broadcast_unrecognized => {
                return self.within_limit(Envelope { body: message, ..Envelope::default() });
            }
            Parsed::Unrecognized => "it is unrecognized, and broadcast_unrecognized is off",
            Parsed::Malformed(flaw) => flaw,
        };
        count(&hub.counts.dropped, 1);
        tracing::warn!("{}: a malformed message from the backend is dropped: {flaw}", hub.label);
        None
    }

    fn within_limit(&self, envelope: Envelope) -> Option<Envelope> {
        if envelope.body.len() > self.hub.settings.max_message_size.0 {
            self.hub.warn_of_size("the backend");
            return None;
        }
        Some(envelope)
    }
}
