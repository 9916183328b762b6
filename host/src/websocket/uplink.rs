//! What shared and direct backend connections have in common: writing a backlog, and trying again.
//!
//! The log's phrases are KrakenD's, so that alerts written for it still fire.

use std::fmt::Display;

use super::backlog::Backlog;
use super::counts::count;
use super::hub::Hub;
use super::line::Ending;
use super::wire::Wire;
use crate::telemetry::log::OneLine;

/// Writes the backlog to one connection while `listen` reads it, until either ends.
///
/// Letters that did not reach the socket whole go back.
pub async fn converse(
    backlog: &Backlog,
    wire: &Wire,
    listen: impl Future<Output = Ending>,
) -> Ending {
    let mut batch = Vec::new();
    let feed = async {
        loop {
            batch = match backlog.take().await {
                Ok(letters) => letters,
                Err(close) => return Ending::Ours(close),
            };
            for letter in &batch {
                wire.push(letter.frame.clone());
            }
            wire.drained().await;
            batch.clear();
        }
    };
    // Reading comes first, so that nothing is written to a connection that is known to be gone.
    let ending = tokio::select! {
        biased;
        ending = listen => ending,
        ending = feed => ending,
    };
    let sent = batch.len().saturating_sub(wire.abandon());
    backlog.put_first(batch.into_iter().skip(sent));
    ending
}

/// Tries to connect after each wait of the backoff. `None` once the retries have run out.
pub async fn reconnect<T, E: Display, F: Future<Output = Result<T, E>>>(
    hub: &Hub,
    mut connect: impl FnMut() -> F,
) -> Option<T> {
    let (label, mut backoff, mut cause) = (&hub.label, hub.backoff(), String::new());
    while let Some(wait) = backoff.next_wait() {
        tokio::time::sleep(wait).await;
        match connect().await {
            Ok(connection) => {
                count(&hub.counts.reconnects, 1);
                return Some(connection);
            }
            Err(error) => cause = OneLine(error).to_string(),
        }
        tracing::error!("{label}: Unable to renew the connection: {cause}");
    }
    tracing::error!(target: crate::telemetry::log::CRITICAL, "{label}: Unable to reconnect to the backend: {cause}");
    None
}

pub fn warn_of_loss(hub: &Hub, ending: &Ending) {
    tracing::warn!("{}: Reading from the connection: {}", hub.label, OneLine(ending));
}
