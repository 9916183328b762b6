//! The key set at one URL: downloaded once however many requests wait, and at a bounded rate.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::download::Download;
use super::key_set::KeySet;
use crate::telemetry::log::OneLine;

/// Anyone can send an unknown key id, so this bounds the downloads that strangers can cause.
const PAUSE_AFTER_UNKNOWN_KEY: Duration = Duration::from_secs(2);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct KeyCache {
    latest: ArcSwapOption<Fetched>,
    schedule: Mutex<Schedule>,
}

struct Fetched {
    keys: Arc<KeySet>,
    at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// There is no set, or it is too old.
    Fresh,
    /// The set lacks a token's key, so the provider may have a new one.
    UnknownKey,
}

#[derive(Default)]
struct Schedule {
    /// Its sender is dropped when the download ends.
    in_flight: Option<watch::Receiver<()>>,
    failed_at: Option<Instant>,
    unknown_key_at: Option<Instant>,
}

impl Schedule {
    fn grants(&mut self, need: Need, now: Instant) -> bool {
        let rests = |since: Option<Instant>, pause| since.is_some_and(|since| now < since + pause);
        if rests(self.failed_at, PAUSE_AFTER_FAILURE) {
            return false;
        }
        if need == Need::UnknownKey {
            if rests(self.unknown_key_at, PAUSE_AFTER_UNKNOWN_KEY) {
                return false;
            }
            self.unknown_key_at = Some(now);
        }
        true
    }
}

impl KeyCache {
    pub fn younger_than(&self, max_age: Duration) -> Option<Arc<KeySet>> {
        let latest = self.latest.load();
        latest.as_ref().filter(|it| it.at.elapsed() < max_age).map(|it| it.keys.clone())
    }

    /// A set downloaded after `since`, unless that fails or it is too soon to try.
    pub async fn renew(
        self: &Arc<Self>,
        download: &Download,
        need: Need,
        since: Instant,
    ) -> Option<Arc<KeySet>> {
        let newer = || {
            let latest = self.latest.load();
            latest.as_ref().filter(|it| it.at >= since).map(|it| it.keys.clone())
        };
        let mut ended = {
            let mut schedule = self.schedule.lock();
            if let Some(keys) = newer() {
                return Some(keys);
            }
            match schedule.in_flight.clone().filter(|flight| flight.has_changed().is_ok()) {
                Some(flight) => flight,
                None if schedule.grants(need, Instant::now()) => {
                    schedule.in_flight.insert(self.start(download.clone())).clone()
                }
                None => return None,
            }
        };
        let _closed = ended.changed().await;
        newer()
    }

    /// A task of its own, so that a client who hangs up does not cancel it for the others.
    fn start(self: &Arc<Self>, download: Download) -> watch::Receiver<()> {
        let ((flying, ended), cache) = (watch::channel(()), self.clone());
        tokio::spawn(async move {
            match download.fetch().await {
                Ok(keys) => {
                    let fetched = Fetched { keys: keys.into(), at: Instant::now() };
                    cache.latest.store(Some(fetched.into()));
                }
                Err(cause) => {
                    cache.schedule.lock().failed_at = Some(Instant::now());
                    tracing::warn!("no key set from {}: {}", download.place(), OneLine(cause));
                }
            }
            drop(flying);
        });
        ended
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_keys_get_one_download_a_pause_and_do_not_delay_a_renewal() {
        let (mut schedule, start) = (Schedule::default(), Instant::now());
        assert!(schedule.grants(Need::UnknownKey, start));
        assert!(!schedule.grants(Need::UnknownKey, start + PAUSE_AFTER_UNKNOWN_KEY / 2));
        assert!(schedule.grants(Need::Fresh, start));
        assert!(schedule.grants(Need::UnknownKey, start + PAUSE_AFTER_UNKNOWN_KEY));
    }

    #[test]
    fn a_provider_that_failed_is_rested() {
        let start = Instant::now();
        let mut schedule = Schedule { failed_at: Some(start), ..Schedule::default() };
        assert!(!schedule.grants(Need::Fresh, start) && !schedule.grants(Need::UnknownKey, start));
        assert!(schedule.grants(Need::Fresh, start + PAUSE_AFTER_FAILURE));
    }
}
