//! Agents: each consumes a queue, and sends its messages through a pipeline.
//!
//! An [`Agent`] is the connection, and outlives a reload that does not change it. What becomes of a
//! message is the [`Handler`]'s to say, which every reload replaces.

mod attempts;
mod budget;
mod handler;
mod ledger;
mod message;
mod pauses;
mod session;
mod workers;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::config::{self, AgentConnection};
use crate::pipeline::Workshop;
use crate::setup::Service;
use crate::telemetry::{Figures, Kind, Vital};
use crate::upstream::Backoff;
use crate::upstream::amqp::{Broker, Exchange, Queue, Retries, values};
use attempts::Attempts;
use handler::Handler;
use session::Session;

/// Builds an agent, which runs once the config is live.
pub fn add(settings: &config::Agent, workshop: &mut Workshop) {
    let label = format!("agent {}", settings.name);
    let Some(amqp) = &settings.extra_config.amqp else { return };
    let handler = Arc::new(Handler::new(&label, settings, amqp, workshop));
    let Workshop { shared, setup, .. } = workshop;
    let queue = Queue {
        name: (&amqp.name).into(),
        exchange: Exchange {
            name: (&amqp.exchange).into(),
            durable: amqp.durable,
            auto_delete: amqp.delete,
        },
        topics: vec![(&settings.consumer.topic).into()],
        exclusive: amqp.exclusive,
        no_local: amqp.no_local,
        prefetch_count: amqp.prefetch_count,
        arguments: values::table(&amqp.queue_arguments, &mut setup.problems),
    };
    let Some(broker) = Broker::new(&amqp.host, &shared.client, &mut setup.problems) else {
        return;
    };

    let source = Source { broker, queue, connection: settings.connection.clone() };
    let counts = setup.keep(&label, &(), Counts::default);
    let shown = counts.clone();
    setup.built.metrics.register(Kind::Agent, &settings.name, move |figures| shown.show(figures));
    let agent = setup.keep(&label, &source, || Agent {
        label: label.clone(),
        source: source.clone(),
        handler: handler.clone().into(),
        reloaded: Notify::new(),
        vital: Arc::new(Vital::new(Kind::Agent, settings.name.clone())),
        counts,
    });
    setup.run(agent.clone());
    setup.on_commit(move || {
        agent.handler.store(handler);
        agent.reloaded.notify_waiters();
    });
}

/// The settings that take a new connection to change.
#[derive(Clone, PartialEq)]
struct Source {
    broker: Broker,
    queue: Queue,
    connection: AgentConnection,
}

#[derive(Default)]
struct Counts {
    acked: AtomicU64,
    requeued: AtomicU64,
    rejected: AtomicU64,
    in_flight: AtomicU64,
    reconnects: AtomicU64,
}

impl Counts {
    fn show(&self, figures: &mut Figures) {
        let outcomes =
            [("acked", &self.acked), ("requeued", &self.requeued), ("rejected", &self.rejected)];
        figures.counter_by("messages", "Messages settled with the broker", "outcome", outcomes);
        figures.gauge("in_flight", "Messages that workers have", &self.in_flight);
        figures.counter("reconnects", "Attempts to connect after the first", &self.reconnects);
    }
}

struct Agent {
    label: String,
    source: Source,
    handler: ArcSwap<Handler>,
    reloaded: Notify,
    vital: Arc<Vital>,
    counts: Arc<Counts>,
}

impl Agent {
    async fn consume(&self, stop: &CancellationToken) -> Option<()> {
        let Source { broker, connection, .. } = &self.source;
        let backoff = Backoff::new(connection.backoff_strategy, connection.max_retries);
        let mut retries = Retries::new(&self.label, broker, backoff, &self.reloaded);
        let mut attempts = Attempts::default();
        loop {
            match stop.run_until_cancelled(Session::open(self, &mut attempts)).await? {
                Ok(mut session) => {
                    self.vital.report_alive();
                    retries.connected();
                    let trouble = session.run(stop).await;
                    self.vital.report_down();
                    let wait =
                        async { stop.run_until_cancelled(retries.wait_after(&trouble?)).await };
                    tokio::join!(wait, session.finish()).0?;
                }
                Err(trouble) => stop.run_until_cancelled(retries.wait_after(&trouble)).await?,
            }
            self.counts.reconnects.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Service for Agent {
    fn vital(&self) -> Option<Arc<Vital>> {
        Some(self.vital.clone())
    }

    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            self.consume(&stop).await;
            tracing::info!("{}: stopped", self.label);
        })
    }
}
