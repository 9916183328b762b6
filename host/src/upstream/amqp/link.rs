//! The connection of an AMQP backend, which is kept up in the background.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use lapin::Connection;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;

use super::{Broker, Retries, Trouble, promptly};
use crate::config::BackoffStrategy;
use crate::setup::{Service, Setup};
use crate::upstream::Backoff;

/// What a backend holds while it is connected. The connection closes when the last call lets go of it.
pub trait Session: Sized + Send + Sync + 'static {
    type Settings: Clone + PartialEq + Send + Sync + 'static;

    fn open(
        connection: Connection,
        settings: &Self::Settings,
    ) -> impl Future<Output = lapin::Result<Self>> + Send;

    /// Returns once it is of no more use.
    fn watch(&self) -> impl Future<Output = Trouble> + Send;
}

#[derive(Clone, PartialEq)]
pub struct Target<Settings> {
    pub broker: Broker,
    pub backoff_strategy: BackoffStrategy,
    pub max_retries: i64,
    pub settings: Settings,
}

pub struct Link<S: Session> {
    label: String,
    target: Target<S::Settings>,
    /// `None` until the first attempt ends.
    state: watch::Sender<Option<Result<Arc<S>, Trouble>>>,
    reloaded: Notify,
}

impl<S: Session> Link<S> {
    pub fn keep(label: &str, target: Target<S::Settings>, setup: &mut Setup) -> Arc<Self> {
        let link = setup.keep(label, &target, || Self {
            label: label.to_owned(),
            target: target.clone(),
            state: watch::Sender::new(None),
            reloaded: Notify::new(),
        });
        let kept = link.clone();
        setup.on_commit(move || kept.reloaded.notify_waiters());
        setup.run(link.clone());
        link
    }

    /// Waits for the first attempt to connect. Later, a broker that is away fails a call at once.
    pub async fn session(&self) -> Result<Arc<S>, Trouble> {
        let mut states = self.state.subscribe();
        let state = states.wait_for(Option::is_some).await;
        state.ok().and_then(|state| state.clone()).expect("the link holds the sender")
    }

    async fn stay_connected(&self) {
        let Target { broker, backoff_strategy, max_retries, .. } = &self.target;
        let backoff = Backoff::new(*backoff_strategy, *max_retries);
        let mut retries = Retries::new(&self.label, broker, backoff, &self.reloaded);
        loop {
            let trouble = match self.open().await {
                Ok(session) => {
                    self.state.send_replace(Some(Ok(session.clone())));
                    retries.connected();
                    session.watch().await
                }
                Err(trouble) => trouble,
            };
            self.state.send_replace(Some(Err(trouble.clone())));
            retries.wait_after(&trouble).await;
        }
    }

    async fn open(&self) -> Result<Arc<S>, Trouble> {
        let connection = self.target.broker.connect(&self.label).await?;
        promptly(S::open(connection, &self.target.settings)).await.map(Arc::new)
    }
}

impl<S: Session> Service for Link<S> {
    /// The session stays after `stop`, for the requests and deliveries still in flight.
    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            stop.run_until_cancelled(self.stay_connected()).await;
            self.state.send_modify(|state| {
                state.get_or_insert(Err(Trouble::new("it was stopped before it had connected")));
            });
        })
    }
}

/// Returns when the connection breaks.
pub async fn breaking(connection: &Connection) -> Trouble {
    use futures_util::StreamExt;

    let mut events = std::pin::pin!(connection.events_listener());
    while connection.status().connected() {
        match events.next().await {
            // The errors of single channels come this way too.
            Some(lapin::Event::Error(error)) if !error.is_amqp_soft_error() => return error.into(),
            Some(_) => {}
            None => break,
        }
    }
    Trouble::new("the connection closed")
}
