//! Direct mode: a backend connection for each client.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::HeaderMap;
use tokio::time::Instant;
use tokio_tungstenite::tungstenite::protocol::Role;
use tokio_util::sync::CancellationToken;

use super::backlog::Backlog;
use super::counts::count;
use super::dial::{Call, Failure};
use super::frame::{Close, Payload};
use super::hub::Hub;
use super::line::{Ending, Incoming, Line};
use super::member::Member;
use super::pulse::Pulse;
use super::reader::Reading;
use super::uplink;
use crate::config;
use crate::message::{Envelope, Fault, Peer};
use crate::net::Stream;
use crate::plugin::Hook;
use crate::setup::Service;
use crate::telemetry::log::OneLine;

/// The endpoint has no connection of its own, only clients to close at the end.
pub struct DirectService(pub Arc<Hub>);

impl Service for DirectService {
    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            stop.cancelled().await;
            self.0.close_clients().await;
        })
    }
}

/// One client's way to the backend.
pub struct Direct {
    pub call: Call,
    /// `None` until the client has a session, on an endpoint that asks for one.
    pub line: Option<Line>,
}

/// Passes over hosts that cannot be reached. Also gives the headers of the 101.
pub async fn connect(hub: &Hub, call: &Call) -> Result<(Line, HeaderMap), Failure> {
    let client = hub.live.load().client.clone();
    let mut failure = Fault::Unreachable("it has no host".into()).into();
    for host in hub.hosts.in_turn() {
        failure = match host.open(&client, call, hub.hosts.timeout).await {
            Ok(opened) => return Ok((line_on(opened.socket, &hub.settings), opened.headers)),
            Err(refusal @ Failure::Refused(_)) => return Err(refusal),
            Err(failure) => failure,
        };
        tracing::warn!("{}: Unable to connect: {host}: {}", hub.label, OneLine(&failure));
    }
    Err(failure)
}

fn line_on(socket: (Stream, Bytes), settings: &config::WebSocket) -> Line {
    let (buffer, limit) = (settings.read_buffer_size.0, settings.max_message_size.0);
    let mut line = Line::new(socket, Role::Client, Reading { buffer, limit }, settings);
    line.pulse = Some(Pulse::new(settings, Instant::now()).allowing_silence(settings.timeout));
    line
}

impl Direct {
    /// Runs until the client has gone, which seals the backlog, or until the backend ends it.
    pub async fn relay(
        mut self: Box<Self>,
        hub: Arc<Hub>,
        member: Arc<Member>,
        backlog: Arc<Backlog>,
    ) {
        let mut is_first = true;
        let close = loop {
            let connecting = async {
                match self.line.take() {
                    Some(line) => Some(line),
                    None => Box::pin(self.connect_again(&hub, is_first)).await,
                }
            };
            let line = tokio::select! {
                biased;
                line = connecting => line,
                () = backlog.sealed() => None,
            };
            let Some(mut line) = line else { break Close::BACKEND_LOST };
            is_first = false;

            let wire = line.wire.clone();
            let listen = listen(&hub, &member, &mut line);
            let ending = uplink::converse(&backlog, &wire, listen).await;
            hub.tasks.spawn(line.finish(ending.close(), hub.stop.clone()));
            if backlog.is_sealed() {
                break Close::GOING_AWAY;
            }
            if let Some(close) = close_for_client(&hub, ending) {
                break close;
            }
        };
        hub.bounce_all(&backlog);
        member.wire.close(close);
    }

    /// A first attempt is made at once, and only once, as it would be at a handshake.
    async fn connect_again(&self, hub: &Hub, is_first: bool) -> Option<Line> {
        let attempt = || async {
            match connect(hub, &self.call).await {
                Ok((line, _)) => Ok(Some(line)),
                // Asking again with the same credentials would not help.
                Err(Failure::Refused(reply)) if reply.status.is_client_error() => {
                    tracing::warn!("{}: {}", hub.label, Failure::Refused(reply));
                    Ok(None)
                }
                Err(failure) => Err(failure),
            }
        };
        if is_first { attempt().await.ok()? } else { uplink::reconnect(hub, attempt).await? }
    }
}

/// `None` if the connection was lost, and is to be renewed.
fn close_for_client(hub: &Hub, ending: Ending) -> Option<Close> {
    match ending {
        Ending::Ours(close) if close == Close::PROTOCOL_ERROR || close == Close::NOT_UTF8 => {
            uplink::warn_of_loss(hub, &Ending::Ours(close));
            Some(Close::BACKEND_LOST)
        }
        Ending::Closed(close) => Some(close),
        Ending::Ours(close)
            if ![Close::NO_PONG, Close::SILENT, Close::STALLED].contains(&close) =>
        {
            Some(close)
        }
        _ => {
            uplink::warn_of_loss(hub, &ending);
            None
        }
    }
}

async fn listen(hub: &Hub, member: &Member, line: &mut Line) -> Ending {
    loop {
        let passed = match line.next().await {
            Ok(Incoming::Message(message)) => {
                line.meanwhile(pass(hub, member, message)).await.flatten()
            }
            Ok(Incoming::Pong) => Ok(()),
            Err(Ending::Ours(close)) if close == Close::TOO_BIG => {
                hub.warn_of_size("the backend");
                Err(Ending::Ours(close))
            }
            Err(ending) => Err(ending),
        };
        if let Err(ending) = passed {
            return ending;
        }
    }
}

/// A slow client slows only its own backend connection, so it is waited for.
async fn pass(hub: &Hub, member: &Member, mut message: Payload) -> Result<(), Ending> {
    if hub.live.load().plugins.has(Hook::BackendMessage) {
        let session = vec![(Peer::UUID.to_owned(), member.peer.lock().uuid.clone())];
        let mut envelope =
            Envelope { url: None, session: session.clone(), body: message.body.clone() };
        let live = hub.live.load_full();
        let verdict = Box::pin(live.plugins.on_backend_message(&mut envelope)).await;
        if !verdict.map_err(|_logged| Ending::Ours(Close::PLUGIN_FAILED))? {
            return Ok(());
        }
        if envelope.url.is_some() || envelope.session != session {
            hub.deliver(&envelope);
            return Ok(());
        }
        message = message.with_body(envelope.body);
    }
    member.wire.room().await;
    let is_queued = member.wire.push(message.frame(Role::Server));
    count(if is_queued { &hub.counts.messages_out } else { &hub.counts.dropped }, 1);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::config::read::Setting;

    #[tokio::test]
    async fn a_silent_backend_is_left_at_its_timeout() {
        let mut settings = config::WebSocket::absent().unwrap();
        (settings.timeout, settings.ping_period) =
            (Duration::from_secs(90), Duration::from_secs(3600));
        let backend = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let stream = TcpStream::connect(backend.local_addr().unwrap()).await.unwrap();
        tokio::time::pause();
        let start = Instant::now();

        let next = line_on((Stream::Plain(stream), Bytes::new()), &settings).next().await;

        assert!(matches!(next, Err(Ending::Ours(close)) if close == Close::SILENT));
        assert_eq!(start.elapsed().as_secs(), 90);
    }
}
