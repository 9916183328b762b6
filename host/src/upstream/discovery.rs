//! `sd: dns`: a backend's hosts, from SRV records.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::RData;
use hickory_resolver::proto::rr::rdata::SRV;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{Balancer, Client, Host};
use crate::config::{self, Config};
use crate::message::Fault;
use crate::setup::{Service, Setup};
use crate::telemetry::log::OneLine;

/// KrakenD ignores a shorter `dns_cache_ttl`. It is also the wait while no host is known.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);
const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);
const MAX_TARGETS: usize = 256;

pub struct Discovery {
    settings: Settings,
    /// `None` until the first lookup has ended.
    hosts: watch::Sender<Option<Arc<Balancer>>>,
}

#[derive(Clone, PartialEq)]
struct Settings {
    /// Its name is looked up; its scheme, path and credentials go to every host found.
    service: config::Host,
    resolvers: Vec<SocketAddr>,
    interval: Duration,
    client: Same,
}

#[derive(Clone)]
struct Same(Arc<Client>);

impl PartialEq for Same {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Target {
    name: String,
    port: u16,
    weight: u16,
    /// Empty leaves the name to the system.
    addresses: Vec<IpAddr>,
}

impl Discovery {
    /// One for each name, however many backends use it.
    pub fn new(
        service: &config::Host,
        config: &Config,
        client: &Arc<Client>,
        setup: &mut Setup,
    ) -> Arc<Self> {
        if service.authority.contains(':') {
            setup.problems.warn(&service.at, "`sd: dns` looks up a name, and this has a port");
        }
        let interval = Some(config.dns_cache_ttl).filter(|ttl| *ttl >= SHORTEST_INTERVAL);
        let settings = Settings {
            service: service.clone(),
            resolvers: config.dns_resolvers.iter().map(|resolver| resolver.0).collect(),
            interval: interval.unwrap_or(DEFAULT_INTERVAL),
            client: Same(client.clone()),
        };
        let make = || Self { settings: settings.clone(), hosts: watch::Sender::new(None) };
        let discovery = setup.keep(&service.expose(), &settings, make);
        setup.run(discovery.clone());
        discovery
    }

    pub async fn hosts(&self) -> Result<Arc<Balancer>, Fault> {
        let mut hosts = self.hosts.subscribe();
        let hosts = hosts.wait_for(Option::is_some).await.ok().and_then(|hosts| hosts.clone());
        hosts.filter(|hosts| !hosts.is_empty()).ok_or_else(|| {
            Fault::Unreachable(format!(
                "DNS has named no host for {}",
                self.settings.service.authority
            ))
        })
    }

    async fn follow(&self) {
        let mut known = Vec::new();
        loop {
            match self.look_up().await {
                Ok(targets) if targets == known => {}
                Ok(targets) => {
                    let hosts = targets.iter().filter_map(|it| Some((self.host(it)?, it.weight)));
                    self.hosts.send_replace(Some(Arc::new(Balancer::weighted(hosts))));
                    known = targets;
                }
                Err(reason) => {
                    let (name, count) = (&self.settings.service.authority, known.len());
                    tracing::warn!(
                        "cannot look up {name}, so its {count} known hosts stay: {}",
                        OneLine(reason)
                    );
                    self.hosts.send_modify(|hosts| {
                        hosts.get_or_insert_with(|| Arc::new(Balancer::new([])));
                    });
                }
            }
            let wait = if known.is_empty() { SHORTEST_INTERVAL } else { self.settings.interval };
            tokio::time::sleep(wait).await;
        }
    }

    /// The targets of the lowest priority, of which there is at least one.
    async fn look_up(&self) -> Result<Vec<Target>, String> {
        let resolver = self.resolver()?;
        let found = resolver.srv_lookup(self.settings.service.authority.as_str()).await;
        let found = found.map_err(|error| error.to_string())?;
        let records = found.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(record) if !record.target.is_root() => Some(record),
            _ => None,
        });
        let lowest = records.clone().map(|it| it.priority).min().ok_or("it has no SRV record")?;
        let preferred = records.filter(|record| record.priority == lowest).take(MAX_TARGETS);
        let targets = join_all(preferred.map(|record| self.target(record, &resolver))).await;
        let mut targets = targets.into_iter().collect::<Result<Vec<_>, _>>()?;
        targets.sort();
        Ok(targets)
    }

    /// The system cannot be expected to know the names that `dns_resolvers` gave.
    async fn target(&self, record: &SRV, resolver: &TokioResolver) -> Result<Target, String> {
        let name = record.target.to_ascii().trim_end_matches('.').to_lowercase();
        let mut addresses = Vec::new();
        if !self.settings.resolvers.is_empty() && name.parse::<IpAddr>().is_err() {
            match resolver.lookup_ip(record.target.clone()).await {
                Ok(found) => addresses.extend(found.iter()),
                Err(error) if error.is_no_records_found() => {}
                Err(error) => return Err(format!("{name}: {error}")),
            }
        }
        addresses.sort();
        Ok(Target { name, port: record.port, weight: record.weight, addresses })
    }

    /// A new one for each lookup, so that `dns_cache_ttl` alone says how long an answer counts.
    fn resolver(&self) -> Result<TokioResolver, String> {
        let server = |address: &SocketAddr| {
            let mut server = NameServerConfig::udp_and_tcp(address.ip());
            server.connections.iter_mut().for_each(|connection| connection.port = address.port());
            server
        };
        let builder = match &self.settings.resolvers[..] {
            [] => TokioResolver::builder_tokio(),
            chosen => Ok(TokioResolver::builder_with_config(
                ResolverConfig::from_name_servers(chosen.iter().map(server).collect()),
                TokioRuntimeProvider::default(),
            )),
        };
        builder.and_then(|builder| builder.build()).map_err(|error| error.to_string())
    }

    fn host(&self, target: &Target) -> Option<Host> {
        let Settings { service, client, .. } = &self.settings;
        let authority = format!("{}:{}", target.name, target.port);
        let found = config::Host { authority, ..service.clone() };
        Host::at(&client.0, &found, target.addresses.clone()).ok()
    }
}

impl Service for Discovery {
    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            stop.run_until_cancelled(self.follow()).await;
        })
    }
}
