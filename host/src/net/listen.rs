//! Opens a port, and takes connections from it.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

/// The kernel caps this at `somaxconn`.
const BACKLOG: i32 = 1 << 16;
const PAUSE_WHEN_EXHAUSTED: Duration = Duration::from_millis(50);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

/// Without an address it listens on every interface, IPv6 ones too where the machine has them.
pub fn listen(ip: Option<IpAddr>, port: u16) -> anyhow::Result<TcpListener> {
    let has_ipv6 = || Socket::new(Domain::IPV6, Type::STREAM, None).is_ok();
    let everywhere =
        || if has_ipv6() { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
    let address = SocketAddr::new(ip.unwrap_or_else(everywhere), port);
    bind(address).with_context(|| format!("cannot listen on {address}"))
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    // Connections inherit this, which saves a system call for each.
    socket.set_tcp_nodelay(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// The next connection. While descriptors have run out it waits, and clients queue in the backlog.
pub async fn accept(listener: &TcpListener) -> (TcpStream, IpAddr) {
    static LAST_WARNING: Mutex<Option<Instant>> = Mutex::new(None);
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => return (stream, peer.ip().to_canonical()),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if LAST_WARNING.lock().is_none_or(|last| last.elapsed() > BETWEEN_WARNINGS) {
                    *LAST_WARNING.lock() = Some(Instant::now());
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                tokio::time::sleep(PAUSE_WHEN_EXHAUSTED).await;
            }
        }
    }
}

/// Closes the port, and returns the connections that were queued on it, which a close would reset.
pub fn close(listener: TcpListener) -> Vec<(TcpStream, IpAddr)> {
    // The kernel is asked itself, since tokio may not have heard of the latest ones.
    let Ok(listener) = listener.into_std() else { return Vec::new() };
    let queued = listener.incoming().take(BACKLOG as usize);
    let adopt = |stream: std::net::TcpStream| {
        stream.set_nonblocking(true).ok()?;
        let peer = stream.peer_addr().ok()?.ip().to_canonical();
        Some((TcpStream::from_std(stream).ok()?, peer))
    };
    queued.map_while(Result::ok).filter_map(adopt).collect()
}
