//! The ways out for telemetry: ports that are scraped, the status page, and pushes to collectors.

mod board;
mod collector;
mod exporter;
mod history;
mod port;
mod sampler;
mod status;

use std::sync::Arc;

use crate::config::{Config, ListenAddress, Location};
use crate::setup::{Service, Setup};
use crate::shared::Shared;
use crate::telemetry::{Health, Registry};
pub use board::Board;
use exporter::Exporter;
use port::{Port, Role};
use sampler::Sampler;

/// These outlast the traffic at a shutdown, so that its end is seen too.
pub struct Observers {
    pub board: Arc<Board>,
    pub services: Vec<Arc<dyn Service>>,
    ports: Vec<Arc<Port>>,
}

impl Observers {
    /// Comes before anything that is observed is built, since it says what is.
    pub fn new(config: &Config, shared: &Shared, health: &Arc<Health>, setup: &mut Setup) -> Self {
        let board = setup.keep("", &(), || Board::new(health.clone()));
        let exporters = Exporter::all(config, shared, &board, setup);
        let queues = exporters.iter().filter_map(|it| it.spans.clone()).collect();
        setup.built.metrics = Registry::new(config, queues);

        let mut ports = Vec::new();
        for (address, role, at) in wanted_ports(config) {
            // Not an error, since `-p` or the environment may move the gateway when it is run.
            if is_the_gateways(address, config) {
                let port = address.port;
                setup
                    .problems
                    .warn(at, format!("port {port} is the gateway's own; choose another"));
            }
            ports.push(Port::new(address, role, &board, setup));
        }
        let mut services: Vec<Arc<dyn Service>> = Vec::new();
        services.extend(exporters.into_iter().map(|it| it as _));
        services.extend(ports.iter().map(|it| it.clone() as _));
        if config.admin.is_some() {
            services.push(setup.keep("", &(), || Sampler(board.clone())));
        }
        Self { board, services, ports }
    }

    /// Binds the ports that are new.
    pub fn open_ports(&self) -> anyhow::Result<()> {
        self.ports.iter().try_for_each(|port| port.open())
    }
}

fn is_the_gateways(address: ListenAddress, config: &Config) -> bool {
    let ips = address.ip.zip(config.listen_ip);
    let overlaps = ips.is_none_or(|(a, b)| a == b || a.is_unspecified() || b.is_unspecified());
    address.port != 0 && address.port == config.port && overlaps
}

/// Where two share an address, the later one's role counts.
fn wanted_ports(config: &Config) -> impl Iterator<Item = (ListenAddress, Role, &Location)> {
    let extra = &config.extra_config;
    let metrics = (extra.metrics.iter().filter(|it| !it.endpoint_disabled))
        .map(|it| (it.listen_address, Role::Metrics { with_process: true }, &it.at));
    let prometheus = (extra.open_telemetry.iter().flat_map(|it| &it.exporters.prometheus))
        .filter(|it| !it.disable_metrics)
        .map(|it| {
            let role = Role::Metrics { with_process: it.process_metrics };
            (ListenAddress { ip: it.listen_ip, port: it.port }, role, &it.at)
        });
    let admin = (config.admin.iter())
        .map(|it| (ListenAddress { ip: Some(it.listen_ip), port: it.port }, Role::Admin, &it.at));
    metrics.chain(prometheus).chain(admin)
}
