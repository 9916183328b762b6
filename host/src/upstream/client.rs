//! The settings and pools that all calls to backends share.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use parking_lot::Mutex;
use url::{Position, Url};

use super::Host;
use super::pool::Pool;
use crate::config::Config;
use crate::message::{Body, Fault, Request, Response, headers};
use crate::net::tls::Trust;
use crate::net::{Dialer, Origin, Stream};
use crate::setup::Setup;

/// Past this many origins, pools that no route holds are dropped.
const MAX_POOLS: usize = 1024;

#[derive(Clone, PartialEq)]
pub(super) struct Settings {
    pub dialer: Dialer,
    pub trust: Trust,
    pub max_idle: usize,
    pub max_idle_per_host: usize,
    pub idle_timeout: Duration,
    /// Zero leaves the limit to the caller.
    pub response_header_timeout: Duration,
    pub stalled_body_timeout: Duration,
}

pub struct Client {
    settings: Arc<Settings>,
    idle_in_all: Arc<AtomicUsize>,
    /// By origin, and whether it is known to speak HTTP/2.
    pools: Mutex<HashMap<(Origin, bool), Arc<Pool>>>,
}

impl Client {
    /// The running config's client with its open connections, unless the settings changed.
    pub fn new(config: &Config, setup: &mut Setup) -> Arc<Self> {
        let settings = Settings {
            dialer: Dialer {
                timeout: config.dialer_timeout,
                keep_alive: config.dialer_keep_alive,
                fallback_delay: config.dialer_fallback_delay,
            },
            trust: Trust::new(&config.client_tls, setup),
            max_idle: if config.max_idle_connections == 0 {
                usize::MAX
            } else {
                config.max_idle_connections
            },
            max_idle_per_host: if config.disable_keep_alives {
                0
            } else {
                config.max_idle_connections_per_host
            },
            idle_timeout: config.idle_connection_timeout,
            response_header_timeout: config.response_header_timeout,
            stalled_body_timeout: config.stalled_body_timeout,
        };
        setup.keep("", &settings, || Self::with(settings.clone()))
    }

    fn with(settings: Settings) -> Self {
        Self { settings: Arc::new(settings), idle_in_all: Arc::default(), pools: Mutex::default() }
    }

    /// A client like this one that trusts others, with connections of its own.
    pub fn trusting(&self, trust: Trust) -> Self {
        Self::with(Settings { trust, ..(*self.settings).clone() })
    }

    pub fn trust(&self) -> &Trust {
        &self.settings.trust
    }

    /// A connection for a protocol other than HTTP.
    pub async fn connect(&self, origin: &Origin) -> io::Result<Stream> {
        self.settings.dialer.connect(origin, || self.settings.trust.plain()).await
    }

    /// One call to an http(s) URL, whose path and query replace the request's. Redirects are not followed.
    pub async fn fetch(&self, url: &Url, mut request: Request) -> Result<Response, Fault> {
        let host = Host::new(self, origin_of(url).map_err(Fault::Unreachable)?, false);
        request.target = url[Position::BeforePath..Position::AfterQuery]
            .parse()
            .map_err(|e| Fault::unreachable(&e))?;
        request.headers.entry(http::header::USER_AGENT).or_insert(headers::USER_AGENT);
        let mut body: Body = std::mem::take(&mut request.body);
        let connection = host.connect_for(&request, &body).await?;
        host.send(connection, &request, &mut body).await
    }

    pub(super) fn pool(&self, origin: Origin, speaks_h2: bool) -> Arc<Pool> {
        let mut pools = self.pools.lock();
        if pools.len() >= MAX_POOLS && pools.len().is_power_of_two() {
            pools.retain(|_, pool| Arc::strong_count(pool) > 1);
        }
        let make = || {
            Arc::new(Pool::new(
                origin.clone(),
                speaks_h2,
                self.settings.clone(),
                self.idle_in_all.clone(),
            ))
        };
        pools.entry((origin.clone(), speaks_h2)).or_insert_with(make).clone()
    }
}

/// Where an http(s) URL leads.
pub fn origin_of(url: &Url) -> Result<Origin, String> {
    match url.scheme() {
        scheme @ ("http" | "https") => {
            Origin::new(&url[Position::BeforeHost..Position::AfterPort], scheme == "https")
        }
        _ => Err("the URL must start with http:// or https://".into()),
    }
}
