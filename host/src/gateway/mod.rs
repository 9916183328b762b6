//! A running gateway: its start, its reloads and its end.

mod build;
mod services;

use std::sync::Arc;

use anyhow::Context;
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{Config, Problems};
use crate::http::Server;
use crate::net;
use crate::setup::{Built, Kept};
use crate::telemetry::{Health, log};
use build::Draft;
pub use build::{Build, Source, build_offline};
use services::Services;

/// Serves until a signal ends it.
pub fn run(source: Source) -> anyhow::Result<()> {
    let draft = source.read(true, Kept::default())?;
    log::init(source.overrides.debug);
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    let runtime = runtime_for(&draft.config).context("cannot start the worker threads")?;
    let result = runtime.block_on(serve(source, draft));
    // What is left has had its time, and a stuck name lookup must not hold up the exit.
    runtime.shutdown_background();
    result
}

fn runtime_for(config: &Config) -> std::io::Result<runtime::Runtime> {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    match config.workers.unwrap_or_else(cores) {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        workers => {
            runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()
        }
    }
}

async fn serve(source: Source, draft: Draft) -> anyhow::Result<()> {
    let mut hang_up = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut asked_to_stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };

    let mut gateway = tokio::select! {
        started = Gateway::start(source, draft) => started?,
        () = asked_to_stop() => return Ok(()),
    };
    loop {
        tokio::select! {
            _ = hang_up.recv() => gateway.reload().await,
            () = asked_to_stop() => break,
        }
    }
    tokio::select! {
        () = gateway.shut_down() => {}
        () = asked_to_stop() => tracing::warn!("asked twice; stopping now"),
    }
    Ok(())
}

struct Gateway {
    source: Source,
    config: Config,
    kept: Kept,
    server: Arc<Server>,
    services: Services,
    health: Arc<Health>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Gateway {
    async fn start(source: Source, draft: Draft) -> anyhow::Result<Self> {
        let Build { config, site, health, built, warnings } = draft.build().await?;
        log_problems(&warnings);
        // Bound first, so that an agent takes no message in a gateway that cannot start.
        let listener = net::listen(config.listen_ip, config.port)?;

        let (stop, tasks) = (CancellationToken::new(), TaskTracker::new());
        let mut gateway = Self {
            server: Server::new(site, stop.clone(), tasks.clone()),
            services: Services::new(stop.clone(), tasks.clone()),
            kept: Kept::default(),
            source,
            config,
            health,
            stop,
            tasks,
        };
        gateway.commit(built);
        gateway.services.wait_for_required().await.map_err(anyhow::Error::msg)?;

        tracing::info!("listening on {}", listener.local_addr()?);
        gateway.tasks.spawn(gateway.server.clone().accept(listener));
        Ok(gateway)
    }

    fn commit(&mut self, built: Built) {
        built.on_commit.into_iter().for_each(|action| action());
        self.kept = built.kept;
        self.services.switch_to(built.services);
        self.health.watch(self.services.vitals());
    }

    /// Nothing changes unless the whole new config is valid.
    async fn reload(&mut self) {
        let build = async { self.source.read(true, self.kept.clone())?.build().await };
        match build.await {
            Ok(Build { config, site, built, warnings, .. }) => {
                log_problems(&warnings);
                self.commit(built);
                self.server.switch_to(site);
                self.config = config;
                tracing::info!("reloaded {}", self.source.path.display());
            }
            Err(problems) => {
                log_problems(&problems);
                tracing::error!("the reload failed; the old config stays");
            }
        }
    }

    async fn shut_down(&self) {
        tracing::info!("shutting down");
        self.health.report_stopping();
        self.stop.cancel();
        self.tasks.close();
        if tokio::time::timeout(self.config.max_shutdown_wait_time, self.tasks.wait())
            .await
            .is_err()
        {
            tracing::warn!("max_shutdown_wait_time has passed; work in flight is cut off");
        }
    }
}

fn log_problems(problems: &Problems) {
    for (is_error, line) in problems.lines() {
        if is_error { tracing::error!("{line}") } else { tracing::warn!("{line}") }
    }
}
