//! Just enough of a blocking WebSocket to hold thousands, and to check every byte that they get.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::prelude::{BASE64_STANDARD, Engine};

use crate::bench::field;

const UPGRADE: &str = "Connection: Upgrade\r\nUpgrade: websocket";
const LONG: u8 = 126;
const MASKED: u8 = 0x80;

pub struct Socket(pub TcpStream);

/// A text frame of under 64 KiB. A client's has a mask, of zeroes.
pub fn frame(body: &[u8], is_from_client: bool) -> Vec<u8> {
    let (flag, mask) = if is_from_client { (MASKED, &[0; 4][..]) } else { (0, &[][..]) };
    let head = match (body.len() as u16).to_be_bytes() {
        [0, short] if short < LONG => vec![0x81, flag | short],
        [high, low] => vec![0x81, flag | LONG, high, low],
    };
    [&head, mask, body].concat()
}

impl Socket {
    pub fn connect(address: SocketAddr, path: &str) -> Result<Self> {
        let socket = Self::new(TcpStream::connect(address)?)?;
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: bench\r\n{UPGRADE}\r\nSec-WebSocket-Version: 13\r\n\
             Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        );
        (&socket.0).write_all(request.as_bytes())?;
        let head = socket.head()?;
        ensure!(head.starts_with("HTTP/1.1 101"), "the handshake is refused: {head}");
        Ok(socket)
    }

    pub fn accept(listener: &TcpListener) -> Result<Self> {
        let socket = Self::new(listener.accept()?.0)?;
        let head = socket.head()?;
        let key = field(&head, "sec-websocket-key").context("a handshake has no key")?;
        let proof = format!("{key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11");
        let proof = BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, proof.as_bytes()));
        let reply = format!("HTTP/1.1 101 \r\n{UPGRADE}\r\nSec-WebSocket-Accept: {proof}\r\n\r\n");
        (&socket.0).write_all(reply.as_bytes())?;
        Ok(socket)
    }

    fn new(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self(stream))
    }

    /// Nothing follows a head until it is answered, or a message is sent.
    fn head(&self) -> Result<String> {
        let (mut head, mut buffer) = (Vec::new(), [0; 1024]);
        while !head.ends_with(b"\r\n\r\n") {
            let count = (&self.0).read(&mut buffer)?;
            ensure!(count > 0, "the connection closed during the handshake");
            head.extend(&buffer[..count]);
        }
        Ok(String::from_utf8(head)?)
    }

    fn bytes(&self, count: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        (&self.0).read_exact(&mut bytes).context("a message did not arrive")?;
        Ok(bytes)
    }

    /// The next message from the end that connected.
    pub fn message(&self) -> Result<Vec<u8>> {
        let length = match self.bytes(2)?[1] & !MASKED {
            LONG => self.bytes(2)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte)),
            short => short.into(),
        };
        let mask = self.bytes(4)?;
        Ok(self
            .bytes(length)?
            .iter()
            .zip(mask.iter().cycle())
            .map(|(byte, key)| byte ^ key)
            .collect())
    }

    pub fn expect(&self, frames: &[u8]) -> Result<()> {
        ensure!(self.bytes(frames.len())? == frames, "a client got other bytes than were sent");
        Ok(())
    }
}
