//! A blocking HTTP/1.1 client, with no runtime's timers or wake-ups between it and the socket.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::bench::field;

pub struct Connection(BufReader<TcpStream>);

/// A reply's status line and headers.
pub struct Head(String);

impl Head {
    pub fn status(&self) -> &str {
        self.0.split(' ').nth(1).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        field(&self.0, name)
    }
}

impl Connection {
    pub fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self(BufReader::with_capacity(1 << 16, stream)))
    }

    /// Sends a GET with `name: value` headers, and copies the whole body to `body`.
    pub fn get(&mut self, path: &str, headers: &[String], body: &mut impl Write) -> Result<Head> {
        let headers: String = headers.iter().flat_map(|header| [header, "\r\n"]).collect();
        self.0
            .get_mut()
            .write_all(format!("GET {path} HTTP/1.1\r\nHost: bench\r\n{headers}\r\n").as_bytes())?;
        let mut head = Head(String::new());
        while !head.0.ends_with("\r\n\r\n") {
            ensure!(self.0.read_line(&mut head.0)? > 0, "the connection closed before the reply");
        }
        let length: u64 =
            head.header("content-length").context("the reply has no length")?.parse()?;
        let copied = io::copy(&mut self.0.by_ref().take(length), body)?;
        ensure!(copied == length, "the body ended after {copied} of {length} bytes");
        Ok(head)
    }
}
