//! Accepts connections, and hands each request to the site that is live at that moment.

mod activity;
mod connection;
mod watched;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::StatusCode;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Site;
use crate::config::Config;
use crate::message::Fault;
use crate::net::{self, tls};
use crate::setup::Setup;

pub struct Server {
    site: ArcSwap<Site>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Server {
    /// After `stop`, connections end as soon as they are idle; `tasks` tells when all have.
    pub fn new(site: Arc<Site>, stop: CancellationToken, tasks: TaskTracker) -> Arc<Self> {
        Arc::new(Self { site: ArcSwap::new(site), stop, tasks })
    }

    /// Requests in flight finish on the site that they started on.
    pub fn switch_to(&self, site: Arc<Site>) {
        self.site.store(site);
    }

    pub async fn accept(self: Arc<Self>, listener: TcpListener) {
        while let Some((socket, peer)) = self.stop.run_until_cancelled(net::accept(&listener)).await
        {
            self.tasks.spawn(connection::serve(self.clone(), socket, peer));
        }
    }
}

/// What a connection is held to. It keeps the terms that it was accepted on.
#[derive(Clone)]
pub struct Terms {
    tls: Option<TlsAcceptor>,
    accepts_h2c: bool,
    max_header_bytes: usize,
    timeouts: Timeouts,
}

#[derive(Clone, Copy)]
struct Timeouts {
    head: Duration,
    idle: Duration,
    stall: Duration,
    reply: Option<Duration>,
}

impl Terms {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        Self {
            tls: config
                .tls
                .as_ref()
                .and_then(|settings| tls::server_config(settings, setup))
                .map(TlsAcceptor::from),
            accepts_h2c: config.use_h2c,
            max_header_bytes: config.max_header_bytes.0,
            timeouts: Timeouts {
                head: config.read_header_timeout,
                idle: config.idle_timeout,
                stall: config.stalled_body_timeout,
                reply: Some(config.write_timeout).filter(|limit| !limit.is_zero()),
            },
        }
    }

    pub fn head_too_large(&self) -> Fault {
        let reason = format!(
            "the request's head is larger than max_header_bytes ({} bytes)",
            self.max_header_bytes
        );
        Fault::refused(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, reason)
    }
}
