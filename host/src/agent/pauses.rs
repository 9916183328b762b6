//! Failed messages, which are held for a while before they go back to the queue.
//!
//! A held message takes one place of the consumer's prefetch window, and a requeued one returns to
//! the head of the queue. So a few that always fail would shut out all the others. To prevent it,
//! the agent replaces its consumer: the new one has a whole window, and the held messages stay held.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// During an outage each is tried once in the longest pause, so this also bounds the calls a second.
pub const MAX_HELD: usize = 1000;
/// While nothing succeeds, the backend is probably down, and only this many more a second are tried.
const SMALLEST_STEP: usize = 10;

/// The pause after a message's `failures`th failure.
pub fn pause_after(failures: u32) -> Duration {
    FIRST_PAUSE.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1))).min(LONGEST_PAUSE)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    pub tag: u64,
    /// The number of the consumer that it was delivered to.
    pub consumer: u64,
}

pub struct Pauses {
    held: BinaryHeap<Reverse<(Instant, Ticket)>>,
    prefetch: usize,
    consumer: u64,
    /// How many of the held messages are the current consumer's.
    in_window: usize,
    /// When holding began, and how many messages have succeeded since.
    began: Instant,
    successes: usize,
    was_full: bool,
}

impl Pauses {
    pub fn new(prefetch: u16, now: Instant) -> Self {
        let (held, prefetch) = (BinaryHeap::new(), prefetch.into());
        Self {
            held,
            prefetch,
            consumer: 0,
            in_window: 0,
            began: now,
            successes: 0,
            was_full: false,
        }
    }

    pub fn hold(&mut self, ticket: Ticket, pause: Duration, now: Instant) {
        if self.held.is_empty() {
            (self.began, self.successes, self.was_full) = (now, 0, false);
        }
        self.held.push(Reverse((now + pause, ticket)));
        self.in_window += usize::from(ticket.consumer == self.consumer);
    }

    /// True once when the bound is reached, and not again until every message has been released.
    pub fn has_just_filled(&mut self) -> bool {
        self.held.len() >= MAX_HELD && !std::mem::replace(&mut self.was_full, true)
    }

    pub fn note_success(&mut self) {
        self.successes = self.successes.saturating_add(1);
    }

    /// The tag of a message whose pause is over.
    pub fn release(&mut self, now: Instant) -> Option<u64> {
        self.held.peek().filter(|Reverse((due, _))| *due <= now)?;
        let Reverse((_, ticket)) = self.held.pop()?;
        self.in_window -= usize::from(ticket.consumer == self.consumer);
        Some(ticket.tag)
    }

    /// The number of a new consumer, if it is time for one.
    pub fn renew_window(&mut self, now: Instant) -> Option<u64> {
        self.renewal().filter(|due| *due <= now)?;
        (self.consumer, self.in_window) = (self.consumer + 1, 0);
        Some(self.consumer)
    }

    /// When [`release`](Self::release) or [`renew_window`](Self::renew_window) next has something.
    pub fn next_due(&self) -> Option<Instant> {
        let release = self.held.peek().map(|Reverse((due, _))| *due);
        release.into_iter().chain(self.renewal()).min()
    }

    fn renewal(&self) -> Option<Instant> {
        let is_crowded = self.in_window * 2 >= self.prefetch && self.held.len() < MAX_HELD;
        let unexplained = self.held.len().saturating_sub(self.successes);
        let seconds = unexplained / self.prefetch.max(SMALLEST_STEP);
        is_crowded.then(|| self.began + Duration::from_secs(seconds as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Fails every message that the window lets in at `now`, and returns how many are then held.
    fn fail_all(pauses: &mut Pauses, now: Instant) -> usize {
        while pauses.in_window < pauses.prefetch || pauses.renew_window(now).is_some() {
            pauses.hold(Ticket { tag: 0, consumer: pauses.consumer }, 60 * MINUTE, now);
        }
        pauses.held.len()
    }

    #[test]
    fn the_pause_doubles_up_to_a_cap() {
        let pauses = [1, 2, 3, 6, 7, u32::MAX].map(|failures| pause_after(failures).as_millis());
        assert_eq!(pauses, [200, 400, 800, 6400, 10_000, 10_000]);
    }

    #[test]
    fn a_message_is_released_when_its_pause_ends() {
        let now = Instant::now();
        let mut pauses = Pauses::new(10, now);
        pauses.hold(Ticket { tag: 1, consumer: 0 }, 2 * MINUTE, now);
        pauses.hold(Ticket { tag: 2, consumer: 0 }, MINUTE, now);
        assert_eq!((pauses.release(now), pauses.renew_window(now)), (None, None));
        assert_eq!(pauses.next_due(), Some(now + MINUTE));
        assert_eq!([(); 2].map(|()| pauses.release(now + MINUTE)), [Some(2), None]);
    }

    #[test]
    fn an_outage_draws_in_few_messages_a_second_and_no_more_than_the_bound() {
        let now = Instant::now();
        let mut pauses = Pauses::new(1, now);
        assert_eq!(fail_all(&mut pauses, now), 10);
        assert_eq!(fail_all(&mut pauses, now + Duration::from_secs(2)), 30);
        assert!(!pauses.has_just_filled());
        assert_eq!(fail_all(&mut pauses, now + 10 * MINUTE), MAX_HELD);
        assert_eq!([(); 2].map(|()| pauses.has_just_filled()), [true, false]);
    }

    #[test]
    fn each_success_makes_room_for_a_failure() {
        let now = Instant::now();
        let mut pauses = Pauses::new(1, now);
        fail_all(&mut pauses, now);
        (0..5).for_each(|_| pauses.note_success());
        assert_eq!(fail_all(&mut pauses, now), 15);
    }
}
