//! How often each message has failed. A broker says only that a message was delivered before.

use std::collections::VecDeque;

use hashlink::LruCache;

use super::pauses::MAX_HELD;

/// Messages that another consumer finished are never asked for again, and age out past this many.
const REMEMBERED: usize = MAX_HELD + 10_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct History {
    /// The failures that count towards `max_attempts`.
    pub attempts: u32,
    /// Every failure, also those where no backend was asked.
    pub pauses: u32,
}

/// By fingerprint. Messages that look alike each have an entry, so that none pays for another.
pub struct Attempts(LruCache<u64, VecDeque<History>>);

impl Default for Attempts {
    fn default() -> Self {
        Self(LruCache::new(REMEMBERED))
    }
}

impl Attempts {
    pub fn remember(&mut self, fingerprint: u64, history: History) {
        let mut alike = self.0.remove(&fingerprint).unwrap_or_default();
        if alike.len() == REMEMBERED {
            alike.pop_front();
        }
        alike.push_back(history);
        self.0.insert(fingerprint, alike);
    }

    /// For a message that has come back.
    pub fn take(&mut self, fingerprint: u64) -> History {
        let Some(alike) = self.0.get_mut(&fingerprint) else { return History::default() };
        let history = alike.pop_front().unwrap_or_default();
        if alike.is_empty() {
            self.0.remove(&fingerprint);
        }
        history
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failed(times: u32) -> History {
        History { attempts: times, pauses: times }
    }

    #[test]
    fn messages_that_look_alike_are_counted_apart() {
        let mut attempts = Attempts::default();
        attempts.remember(7, failed(2));
        attempts.remember(7, failed(1));
        assert_eq!([(); 3].map(|()| attempts.take(7)), [failed(2), failed(1), failed(0)]);
        assert!(attempts.0.is_empty());
    }

    #[test]
    fn the_oldest_are_forgotten() {
        let mut attempts = Attempts::default();
        (0..=REMEMBERED as u64).for_each(|fingerprint| attempts.remember(fingerprint, failed(1)));
        assert_eq!((attempts.take(0), attempts.take(1)), (failed(0), failed(1)));
    }
}
