//! What happens between a broken connection and the next attempt.

use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::{Broker, Trouble};
use crate::upstream::Backoff;

pub struct Retries<'a> {
    label: &'a str,
    broker: &'a Broker,
    backoff: Backoff,
    /// Told of each reload, which gives new retries to one that has none left.
    reloaded: &'a Notify,
    connected_at: Option<Instant>,
}

impl<'a> Retries<'a> {
    pub fn new(label: &'a str, broker: &'a Broker, backoff: Backoff, reloaded: &'a Notify) -> Self {
        Self { label, broker, backoff, reloaded, connected_at: None }
    }

    pub fn connected(&mut self) {
        tracing::info!("{}: connected to {}", self.label, self.broker);
        self.connected_at = Some(Instant::now());
    }

    /// Logs the trouble, and returns when it is time to connect again.
    pub async fn wait_after(&mut self, trouble: &Trouble) {
        let (label, broker) = (self.label, self.broker);
        let event = match self.connected_at.take() {
            Some(since) => {
                self.backoff.connection_lasted(since.elapsed());
                "lost"
            }
            None => "cannot use",
        };
        if let Some(wait) = self.backoff.next_wait() {
            tracing::warn!("{label}: {event} {broker}: {trouble}; trying again in {wait:.1?}");
            return sleep(wait).await;
        }
        let reloaded = self.reloaded.notified();
        tracing::error!(
            "{label}: {event} {broker}: {trouble}; max_retries has run out, so it is down until a reload"
        );
        reloaded.await;
        self.backoff.reset();
    }
}
