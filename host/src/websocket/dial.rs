//! Opens WebSocket connections to a backend's hosts, in turn.
//!
//! hyper does the handshake: tungstenite's own loses the body of a refusal, and fails when a
//! backend picks none of the subprotocols on offer.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::config;
use crate::message::{Fault, Response, headers, url};
use crate::net::{Origin, Stream};
use crate::upstream::Client;

pub const VERSION: HeaderValue = HeaderValue::from_static("13");
const MAX_REFUSAL_BYTES: usize = 64 << 10;

pub struct Hosts {
    hosts: Vec<Host>,
    turn: AtomicUsize,
    pub timeout: Duration,
}

pub struct Host {
    origin: Origin,
    prefix: String,
    credentials: Option<String>,
}

/// The handshake to send.
pub struct Call {
    pub target: PathAndQuery,
    pub headers: HeaderMap,
}

pub struct Opened {
    /// With the bytes that followed the 101.
    pub socket: (Stream, Bytes),
    pub headers: HeaderMap,
}

#[derive(thiserror::Error)]
pub enum Failure {
    #[error("the backend answered the handshake with {}", .0.status.as_u16())]
    Refused(Box<Response>),
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl std::fmt::Debug for Failure {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        std::fmt::Display::fmt(self, out)
    }
}

impl Hosts {
    pub fn new(hosts: Vec<Host>, timeout: Duration) -> Self {
        Self { hosts, turn: AtomicUsize::new(0), timeout }
    }

    /// Each host once, from the one whose turn it is. Those that are tried have had their turn.
    pub fn in_turn(&self) -> impl Iterator<Item = &Host> {
        let first = self.turn.fetch_add(1, Ordering::Relaxed);
        (0..self.hosts.len()).map(move |tried| {
            self.turn.fetch_add(usize::from(tried > 0), Ordering::Relaxed);
            &self.hosts[first.wrapping_add(tried) % self.hosts.len()]
        })
    }
}

impl Host {
    pub fn new(host: &config::Host) -> Result<Self, String> {
        if !matches!(host.scheme.as_str(), "ws" | "wss") {
            return Err("the host of a WebSocket endpoint starts with ws:// or wss://".into());
        }
        if host.path.contains(['?', '#']) {
            return Err("a host cannot have a query or a fragment".into());
        }
        Ok(Self {
            origin: Origin::new(&host.authority, host.scheme == "wss")?,
            prefix: url::encode_literal(host.path.trim_end_matches('/')).into_owned(),
            credentials: host.credentials.clone(),
        })
    }

    pub async fn open(
        &self,
        client: &Client,
        call: &Call,
        limit: Duration,
    ) -> Result<Opened, Failure> {
        timeout(limit, self.shake_hands(client, call)).await.map_err(|_| Fault::Timeout)?
    }

    async fn shake_hands(&self, client: &Client, call: &Call) -> Result<Opened, Failure> {
        let broken = |error: hyper::Error| Fault::unreachable(&error);
        let key = generate_key();
        let request = self.request(call, &key).map_err(|error| Fault::unreachable(&error))?;
        let stream = client.connect(&self.origin).await.map_err(|it| Fault::unreachable(&it))?;
        let mut builder = http1::Builder::new();
        let (mut sender, connection) = builder
            .title_case_headers(true)
            .handshake(TokioIo::new(stream))
            .await
            .map_err(broken)?;

        let exchange = async {
            let mut reply = sender.send_request(request).await.map_err(broken)?;
            if reply.status() != StatusCode::SWITCHING_PROTOCOLS {
                return Err(refusal(reply).await);
            }
            check_acceptance(reply.headers(), call, &key)?;
            let upgraded = hyper::upgrade::on(&mut reply).await.map_err(broken)?;
            let parts =
                upgraded.downcast::<TokioIo<Stream>>().expect("this is the type it was given");
            let socket = (parts.io.into_inner(), Bytes::copy_from_slice(&parts.read_buf));
            Ok(Opened { socket, headers: reply.into_parts().0.headers })
        };
        // The exchange hears of whatever ends the connection.
        let drive = async {
            let _ended = connection.with_upgrades().await;
            std::future::pending().await
        };
        tokio::select! {
            opened = exchange => opened,
            never = drive => never,
        }
    }

    fn request(&self, call: &Call, key: &str) -> http::Result<http::Request<Empty<Bytes>>> {
        let mut request = http::Request::get(format!("{}{}", self.prefix, call.target))
            .header(header::HOST, self.origin.to_string())
            .header(header::CONNECTION, "Upgrade")
            .header(header::UPGRADE, "websocket")
            .header(header::SEC_WEBSOCKET_VERSION, VERSION)
            .header(header::SEC_WEBSOCKET_KEY, key);
        let has_own = call.headers.contains_key(header::AUTHORIZATION);
        if let Some(credentials) = self.credentials.as_ref().filter(|_| !has_own) {
            let encoded = BASE64_STANDARD.encode(url::decode_bytes(credentials));
            request = request.header(header::AUTHORIZATION, format!("Basic {encoded}"));
        }
        let mut request = request.body(Empty::new())?;
        request.headers_mut().extend(call.headers.clone());
        Ok(request)
    }
}

/// Leaves the credentials out.
impl std::fmt::Display for Host {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let scheme = if self.origin.is_secure { "wss" } else { "ws" };
        write!(out, "{scheme}://{}{}", self.origin, self.prefix)
    }
}

/// The subprotocols that a handshake offers, or its answer picks.
pub fn subprotocols(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    headers.get_all(header::SEC_WEBSOCKET_PROTOCOL).iter().flat_map(headers::tokens)
}

fn check_acceptance(reply: &HeaderMap, call: &Call, key: &str) -> Result<(), Fault> {
    let accept = derive_accept_key(key.as_bytes());
    let was_offered = |picked| subprotocols(&call.headers).any(|offered| offered == picked);
    let flaw = if reply.get(header::SEC_WEBSOCKET_ACCEPT).is_none_or(|value| *value != accept) {
        "a wrong Sec-WebSocket-Accept"
    } else if reply.contains_key(header::SEC_WEBSOCKET_EXTENSIONS) {
        "an extension that was not offered"
    } else if !subprotocols(reply).all(was_offered) {
        "a subprotocol that was not offered"
    } else {
        return Ok(());
    };
    Err(Fault::BadReply(flaw.into()))
}

async fn refusal(reply: http::Response<hyper::body::Incoming>) -> Failure {
    let (mut head, body) = reply.into_parts();
    headers::remove_hop_by_hop(&mut head.headers);
    head.headers.remove(header::CONTENT_LENGTH);
    let body = Limited::new(body, MAX_REFUSAL_BYTES).collect().await;
    let body = body.map(|body| body.to_bytes()).unwrap_or_default().into();
    Failure::Refused(Box::new(Response { status: head.status, headers: head.headers, body }))
}
