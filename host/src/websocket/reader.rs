//! tungstenite, as the reader of a wire.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::frame::FrameHeader;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::wire::Wire;

const LARGEST_CONTROL: usize = 125;
/// A message of this many read buffers leaves one that is too large to keep.
const SWOLLEN: usize = 8;

/// How much is read at a time, and the largest message.
#[derive(Clone, Copy)]
pub struct Reading {
    pub buffer: usize,
    pub limit: usize,
}

pub struct Reader {
    stream: WebSocketStream<Tap>,
    role: Role,
    reading: Reading,
    is_swollen: bool,
}

impl Reader {
    pub fn new(wire: Arc<Wire>, unread: Vec<u8>, role: Role, reading: Reading) -> Self {
        let limits = WebSocketConfig::default()
            .read_buffer_size(reading.buffer)
            .write_buffer_size(0)
            .max_message_size(Some(reading.limit))
            .max_frame_size(Some(reading.limit.max(LARGEST_CONTROL)));
        let tap = Tap { wire, unaccounted: unread.len() };
        let stream = WebSocketStream::from_partially_read(tap, unread, role, Some(limits));
        let mut stream = stream.now_or_never().expect("there is no handshake to wait for");
        // tungstenite replaces a close code that it does not know, such as 1014, unless it has closed
        // first. It still reads on, and the tap keeps this frame from the peer.
        let _never_fails = stream.close(None).now_or_never();
        Self { stream, role, reading, is_swollen: false }
    }

    pub fn poll_next(&mut self, cx: &mut Context) -> Poll<Option<Result<Message, Error>>> {
        let next = ready!(self.stream.poll_next_unpin(cx));
        if let Some(Ok(message)) = &next
            && !message.is_close()
        {
            self.account_for(message.len());
        }
        Poll::Ready(next)
    }

    /// tungstenite keeps a buffer as large as the largest frame so far, so an idle client would go on
    /// paying for one upload. It is replaced as soon as it certainly holds no byte of the next message.
    fn account_for(&mut self, length: usize) {
        let tap = self.stream.get_mut();
        tap.unaccounted = tap.unaccounted.saturating_sub(fewest_bytes(length, self.role));
        self.is_swollen |= length > self.reading.buffer * SWOLLEN;
        if self.is_swollen && tap.unaccounted == 0 {
            *self = Self::new(tap.wire.clone(), Vec::new(), self.role, self.reading);
        }
    }
}

/// The least that a message takes on a socket, however it is fragmented.
fn fewest_bytes(length: usize, role: Role) -> usize {
    let mask = (role == Role::Server).then_some([0; 4]);
    let header = |length: usize| FrameHeader { mask, ..FrameHeader::default() }.len(length as u64);
    // Two headers with a 16-bit length can be shorter than one with 64 bits.
    let first = length.min(u16::MAX.into());
    length + header(length).min(header(first) + header(length - first))
}

/// Reads until the peer hangs up.
pub async fn discard_rest(wire: Arc<Wire>) -> io::Result<u64> {
    tokio::io::copy(&mut Tap { wire, unaccounted: 0 }, &mut tokio::io::sink()).await
}

/// The socket as tungstenite has it. Its own pongs and close frames could land in the middle of a
/// queued frame, so they are discarded, and the line queues its own.
struct Tap {
    wire: Arc<Wire>,
    /// Bytes read, less the fewest that the messages so far can have taken.
    unaccounted: usize,
}

impl AsyncRead for Tap {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(self.wire.poll_read(cx, buffer))?;
        self.unaccounted = self.unaccounted.saturating_add(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tap {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::super::frame::Payload;
    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_fragments_take_fewer_bytes(
            lengths in vec(prop_oneof![0..130_usize, 65_400..65_600_usize], 1..4),
        ) {
            for (sender, reader) in [(Role::Client, Role::Server), (Role::Server, Role::Client)] {
                let framed = |length: &usize| Payload::of(vec![0; *length]).frame(sender).len();
                let taken: usize = lengths.iter().map(framed).sum();
                prop_assert!(fewest_bytes(lengths.iter().sum(), reader) <= taken);
            }
        }
    }
}
