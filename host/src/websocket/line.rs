//! One connection as its task sees it: messages come in, while writes, pings and deadlines are kept up.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use tokio::time::{Instant, Sleep, sleep, timeout};
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::frame::coding::Control;
use tokio_tungstenite::tungstenite::protocol::{CloseFrame, Role};
use tokio_tungstenite::tungstenite::{Error, Message};
use tokio_util::sync::CancellationToken;

use super::frame::{self, Close, Payload};
use super::pulse::{Beat, Pulse};
use super::reader::{self, Reader, Reading};
use super::wire::{Flow, Wire};
use crate::config;
use crate::message::is_sendable_close_code;
use crate::net::Stream;

/// How long a slow peer has to take the close frame.
const MAX_FLUSH: Duration = Duration::from_secs(10);
/// How long a peer has to hang up after it, and the whole close has when the endpoint stops.
const MAX_LINGER: Duration = Duration::from_secs(2);

pub struct Line {
    pub wire: Arc<Wire>,
    /// `None` until the peer is to be pinged.
    pub pulse: Option<Pulse>,
    /// Ends the line with [`Ending::Expired`].
    pub expiry: Option<Instant>,
    reader: Reader,
    role: Role,
    write_wait: Duration,
    timer: Pin<Box<Sleep>>,
}

pub enum Incoming {
    Message(Payload),
    Pong,
}

#[derive(Debug, thiserror::Error)]
pub enum Ending {
    /// The peer sent a close frame.
    #[error("{0}")]
    Closed(Close),
    #[error("{0}")]
    Lost(String),
    /// The gateway closes it.
    #[error("{}", .0.reason.escape_debug())]
    Ours(Close),
    #[error("its time is up")]
    Expired,
}

impl Ending {
    pub fn close(&self) -> Close {
        match self {
            Self::Closed(close) | Self::Ours(close) => close.clone(),
            Self::Lost(_) => Close::VANISHED,
            Self::Expired => Close::GOING_AWAY,
        }
    }
}

impl From<Option<CloseFrame>> for Ending {
    fn from(frame: Option<CloseFrame>) -> Self {
        let Some(CloseFrame { code, reason }) = frame else { return Self::Closed(Close::NO_CODE) };
        match code.into() {
            code if is_sendable_close_code(code) => {
                Self::Closed(Close { code, reason: reason.to_string().into() })
            }
            _ => Self::Ours(Close::PROTOCOL_ERROR),
        }
    }
}

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        match error {
            Error::Capacity(_) => Self::Ours(Close::TOO_BIG),
            Error::Utf8(_) => Self::Ours(Close::NOT_UTF8),
            Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => {
                Self::Lost("EOF".into())
            }
            Error::Protocol(_) => Self::Ours(Close::PROTOCOL_ERROR),
            _ => Self::Lost(error.to_string()),
        }
    }
}

impl Line {
    /// `unread` came with the handshake. `role` is the gateway's.
    pub fn new(
        (stream, unread): (Stream, Bytes),
        role: Role,
        reading: Reading,
        settings: &config::WebSocket,
    ) -> Self {
        let wire = Arc::new(Wire::new(stream, settings));
        Self {
            reader: Reader::new(wire.clone(), unread.into(), role, reading),
            wire,
            pulse: None,
            expiry: None,
            role,
            write_wait: settings.write_wait,
            timer: Box::pin(sleep(settings.ping_period)),
        }
    }

    pub fn next(&mut self) -> impl Future<Output = Result<Incoming, Ending>> {
        poll_fn(|cx| self.poll_next(cx))
    }

    fn poll_next(&mut self, cx: &mut Context) -> Poll<Result<Incoming, Ending>> {
        loop {
            self.keep_up(cx, true)?;
            let message = ready!(self.reader.poll_next(cx));
            let message = message.ok_or_else(|| Ending::Lost("EOF".into()))??;
            // A backend's pong may be stuck behind its messages, which show that it is alive.
            if message.is_pong() || self.role == Role::Client {
                self.excuse();
            }
            let (is_text, body) = match message {
                Message::Text(text) => (true, text.into()),
                Message::Binary(bytes) => (false, bytes),
                Message::Pong(_) => return Poll::Ready(Ok(Incoming::Pong)),
                Message::Ping(body) => {
                    self.wire.push_if_room(frame::control(Control::Pong, body, self.role));
                    continue;
                }
                Message::Close(frame) => return Poll::Ready(Err(frame.into())),
                Message::Frame(_) => continue,
            };
            return Poll::Ready(Ok(Incoming::Message(Payload { body, is_text })));
        }
    }

    /// Does other work. The peer is not read meanwhile, so it is not blamed for being silent.
    pub async fn meanwhile<T>(&mut self, work: impl Future<Output = T>) -> Result<T, Ending> {
        let (mut work, mut has_waited) = (pin!(work), false);
        let outcome = poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(outcome) => Poll::Ready(Ok(outcome)),
            Poll::Pending => {
                has_waited = true;
                self.keep_up(cx, false)?;
                Poll::Pending
            }
        })
        .await;
        if has_waited {
            self.excuse();
        }
        outcome
    }

    fn excuse(&mut self) {
        if let Some(pulse) = &mut self.pulse {
            pulse.heard(Instant::now());
        }
    }

    fn keep_up(&mut self, cx: &mut Context, is_listening: bool) -> Result<(), Ending> {
        loop {
            let stalls_at = match self.wire.tend(cx) {
                Flow::Clear => None,
                Flow::StuckSince(since) => Some(since + self.write_wait),
                Flow::Closing(close) => return Err(Ending::Ours(close)),
            };
            let expiry = self.expiry.filter(|_| is_listening);
            let deadlines = [stalls_at, expiry, self.pulse.as_ref().map(Pulse::due)];
            let Some(due) = deadlines.into_iter().flatten().min() else { return Ok(()) };
            // A deadline that moves later leaves the timer alone, and is found when that rings.
            if due < self.timer.deadline() || self.timer.is_elapsed() {
                self.timer.as_mut().reset(due);
            }
            if self.timer.as_mut().poll(cx).is_pending() {
                return Ok(());
            }

            let now = Instant::now();
            if stalls_at.is_some_and(|at| at <= now) {
                return Err(match self.wire.is_broken() {
                    true => Ending::Lost("the peer is gone".into()),
                    false => Ending::Ours(Close::STALLED),
                });
            }
            if expiry.is_some_and(|at| at <= now) {
                return Err(Ending::Expired);
            }
            if !is_listening {
                self.excuse();
            }
            match self.pulse.as_mut().map_or(Beat::Wait, |pulse| pulse.check(now)) {
                Beat::Wait => {}
                Beat::Ping => {
                    self.wire.push_if_room(frame::control(Control::Ping, Bytes::new(), self.role));
                }
                Beat::Dead => return Err(Ending::Ours(Close::NO_PONG)),
                Beat::Silent => return Err(Ending::Ours(Close::SILENT)),
            }
        }
    }

    /// Sends what is queued and a close frame, within a bounded time.
    pub async fn finish(self, close: Close, stop: CancellationToken) {
        let Self { wire, role, reader, .. } = self;
        drop(reader);
        wire.close(close.clone());
        if close == Close::STALLED || close == Close::VANISHED {
            wire.abandon();
        }
        // A message that a backend has only part of goes to the next connection, and not to both.
        if close == Close::VANISHED || (role == Role::Client && wire.is_amid_frame()) {
            return;
        }
        wire.push_last(close.frame(role));
        let farewell = async {
            timeout(MAX_FLUSH, poll_fn(|cx| wire.poll_shutdown(cx))).await??;
            // Closing a socket with unread input resets it, which can lose the close frame.
            timeout(MAX_LINGER, reader::discard_rest(wire.clone())).await?
        };
        tokio::select! {
            _gone = farewell => {}
            () = stop.cancelled().then(|()| sleep(MAX_LINGER)) => {}
        }
    }
}
