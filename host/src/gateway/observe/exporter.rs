//! Pushes spans and metrics to one collector, beside the traffic and never in its way.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Board;
use super::collector::{Collector, Refusal, Signal};
use crate::config::{Config, OpenTelemetry};
use crate::setup::{Service, Setup};
use crate::shared::Shared;
use crate::telemetry::SpanQueue;
use crate::telemetry::otlp::{self, KeyValue};

/// The longest that a span waits for its batch to fill.
const GATHERING: Duration = Duration::from_millis(500);
/// The pauses before a batch is sent again. After the last it is dropped.
const PAUSES: [Duration; 5] = {
    let second = Duration::from_secs;
    [Duration::from_millis(250), second(1), second(2), second(4), second(8)]
};
/// The time for what is left when the gateway stops, or this collector leaves the config.
const LAST_PUSH: Duration = Duration::from_secs(2);
const METRICS_A_PUSH: usize = 32;

pub struct Exporter {
    pub spans: Option<Arc<SpanQueue>>,
    name: String,
    collector: Collector,
    resource: Vec<KeyValue>,
    metrics_period: Option<Duration>,
    board: Arc<Board>,
    /// For each signal, so that a failure is logged once.
    is_failing: [AtomicBool; 2],
}

impl Exporter {
    pub fn all(
        config: &Config,
        shared: &Shared,
        board: &Arc<Board>,
        setup: &mut Setup,
    ) -> Vec<Arc<Self>> {
        let Some(all) = &config.extra_config.open_telemetry else { return Vec::new() };
        let (resource, period) = (resource(all), all.metric_reporting_period.0);
        let exporters = all.exporters.otlp.iter().enumerate().filter_map(|(index, settings)| {
            let made_from =
                (settings.clone(), resource.clone(), period, shared.client.trust().clone());
            setup.try_keep(&index.to_string(), &made_from, |setup| {
                Some(Self {
                    spans: (!settings.disable_traces).then(Arc::default),
                    name: settings.name.clone(),
                    collector: Collector::new(settings, &shared.client, &mut setup.problems)?,
                    resource: resource.clone(),
                    metrics_period: (!settings.disable_metrics).then_some(period),
                    board: board.clone(),
                    is_failing: Default::default(),
                })
            })
        });
        exporters.collect()
    }

    async fn export_spans(&self, queue: &SpanQueue, stop: &CancellationToken) {
        while !stop.is_cancelled() {
            let _either = stop.run_until_cancelled(timeout(GATHERING, queue.filled())).await;
            self.push_batch(queue, stop).await;
        }
        while self.push_batch(queue, stop).await {}
    }

    /// Says whether there was a batch, and the collector took it.
    async fn push_batch(&self, queue: &SpanQueue, stop: &CancellationToken) -> bool {
        let (batch, mut pauses) = (queue.take_batch(), PAUSES.into_iter());
        while !batch.is_empty() {
            let Err(refusal) = self.push(Signal::Traces, &batch).await else { return true };
            match pauses.next().filter(|_| refusal.is_passing && !stop.is_cancelled()) {
                Some(pause) => _ = stop.run_until_cancelled(sleep(pause)).await,
                None => break,
            }
        }
        queue.count_dropped(batch.len());
        false
    }

    /// A push that fails is not repeated: the next one has the same counts, and more.
    async fn export_metrics(&self, period: Duration, stop: &CancellationToken) {
        let mut is_last = false;
        while !is_last {
            is_last = stop.run_until_cancelled(sleep(period)).await.is_none();
            let board = self.board.clone();
            let gather =
                move || otlp::metrics(&board.gather(true), board.started.as_nanosecond() as u64);
            let metrics = tokio::task::spawn_blocking(gather).await.unwrap_or_default();
            for some in metrics.chunks(METRICS_A_PUSH) {
                if self.push(Signal::Metrics, some).await.is_err() {
                    break;
                }
            }
        }
    }

    async fn push(&self, signal: Signal, items: &[Bytes]) -> Result<(), Refusal> {
        let message = otlp::export_request(&self.resource, items.into());
        let result = self.collector.push(signal, message).await;
        let (name, what) = (&self.name, signal.name());
        match (&result, self.is_failing[signal as usize].swap(result.is_err(), Ordering::Relaxed)) {
            (Err(it), false) => tracing::warn!("collector {name} takes no {what}: {}", it.cause),
            (Ok(()), true) => tracing::info!("collector {name} takes {what} again"),
            _ => {}
        }
        result
    }
}

impl Service for Exporter {
    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let spans = async {
                if let Some(queue) = &self.spans {
                    self.export_spans(queue, &stop).await;
                }
            };
            let metrics = async {
                if let Some(period) = self.metrics_period {
                    self.export_metrics(period, &stop).await;
                }
            };
            tokio::select! {
                _ = async { tokio::join!(spans, metrics) } => {}
                () = async { stop.cancelled().await; sleep(LAST_PUSH).await } => {}
            }
        })
    }
}

fn resource(settings: &OpenTelemetry) -> Vec<KeyValue> {
    // Tells the series of replicas apart.
    static INSTANCE: LazyLock<String> = LazyLock::new(|| uuid::Uuid::new_v4().to_string());
    [
        ("service.name", settings.service_name.as_deref().or(Some("weir"))),
        ("service.version", settings.service_version.as_deref()),
        ("service.instance.id", Some(&**INSTANCE)),
        ("deployment.environment", settings.deploy_env.as_deref()),
    ]
    .into_iter()
    .filter_map(|(key, value)| Some(KeyValue::text(key, value?)))
    .collect()
}
