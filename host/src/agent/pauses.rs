//! Failed messages, which are held for a while before they go back to the queue.
//!
//! A held message takes one place of the consumer's prefetch window, and a requeued one returns to
//! the head of the queue. So a few that always fail would shut out all the others. To prevent it,
//! the agent replaces its consumer: the new one has a whole window, and the held messages stay held.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use tokio::time::Instant;

use super::budget::Budget;

const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Only their tags are kept. The [`Budget`] can retry this many within its longest delay.
pub const MAX_HELD: usize = 50_000;
/// While nothing succeeds, the backend is probably down, and only one prefetch window more is tried
/// a second, within these bounds.
const SMALLEST_STEP: usize = 10;
const LARGEST_STEP: usize = 100;
/// However long all went well, an outage draws in no more than this at once.
const LARGEST_SURGE: usize = 1000;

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

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Held {
    due: Instant,
    ticket: Ticket,
    effort: Duration,
}

pub struct Pauses {
    held: BinaryHeap<Reverse<Held>>,
    budget: Budget,
    prefetch: usize,
    consumer: u64,
    /// How many of the held messages are the current consumer's.
    in_window: usize,
    /// How many may be held, as of `counted_at`. Each success adds one, and each second a step.
    allowance: usize,
    counted_at: Instant,
    was_full: bool,
}

impl Pauses {
    pub fn new(prefetch: u16, now: Instant) -> Self {
        let (held, prefetch) = (BinaryHeap::new(), prefetch.into());
        Self {
            held,
            budget: Budget::new(now),
            prefetch,
            consumer: 0,
            in_window: 0,
            allowance: 0,
            counted_at: now,
            was_full: false,
        }
    }

    /// `effort` is what its attempt took of the workers' time.
    pub fn hold(&mut self, ticket: Ticket, pause: Duration, effort: Duration, now: Instant) {
        if self.held.is_empty() {
            (self.allowance, self.counted_at, self.was_full) = (0, now, false);
        }
        let seconds = (now - self.counted_at).as_secs();
        let grown = self.allowance.saturating_add(self.step() * seconds as usize);
        self.allowance = grown.min(self.held.len() + LARGEST_SURGE);
        self.counted_at += Duration::from_secs(seconds);

        self.held.push(Reverse(Held { due: now + pause, ticket, effort }));
        self.in_window += usize::from(ticket.consumer == self.consumer);
    }

    /// True once when the bound is reached, and not again until every message has been released.
    pub fn has_just_filled(&mut self) -> bool {
        self.held.len() >= MAX_HELD && !std::mem::replace(&mut self.was_full, true)
    }

    pub fn note_success(&mut self) {
        self.allowance = self.allowance.saturating_add(1);
    }

    /// A message that had come back has succeeded.
    pub fn note_recovery(&mut self) {
        self.budget.note_recovery(self.held.len());
    }

    /// The tag of a message whose pause is over, and whose turn has come.
    pub fn release(&mut self, now: Instant) -> Option<u64> {
        self.next_release().filter(|due| *due <= now)?;
        let Reverse(Held { ticket, effort, .. }) = self.held.pop()?;
        self.budget.spend(effort, now);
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
        self.next_release().into_iter().chain(self.renewal()).min()
    }

    fn next_release(&self) -> Option<Instant> {
        self.held.peek().map(|Reverse(held)| self.budget.turn(held.due))
    }

    fn renewal(&self) -> Option<Instant> {
        let is_crowded = self.in_window * 2 >= self.prefetch && self.held.len() < MAX_HELD;
        is_crowded.then(|| {
            let seconds = self.held.len().saturating_sub(self.allowance) / self.step();
            self.counted_at + Duration::from_secs(seconds as u64)
        })
    }

    fn step(&self) -> usize {
        self.prefetch.clamp(SMALLEST_STEP, LARGEST_STEP)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Fails every message that the window lets in at `now`, and returns how many are then held.
    fn fail_all(pauses: &mut Pauses, now: Instant) -> usize {
        while pauses.in_window < pauses.prefetch || pauses.renew_window(now).is_some() {
            let ticket = Ticket { tag: 0, consumer: pauses.consumer };
            pauses.hold(ticket, 60 * MINUTE, Duration::ZERO, now);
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
        pauses.hold(Ticket { tag: 1, consumer: 0 }, 2 * MINUTE, Duration::ZERO, now);
        pauses.hold(Ticket { tag: 2, consumer: 0 }, MINUTE, Duration::ZERO, now);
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
        let held = (1..100).map(|minutes| fail_all(&mut pauses, now + minutes * MINUTE)).max();
        assert_eq!(held, Some(MAX_HELD));
        assert_eq!([(); 2].map(|()| pauses.has_just_filled()), [true, false]);
    }

    #[test]
    fn a_long_calm_does_not_let_an_outage_draw_in_everything() {
        let now = Instant::now();
        let mut pauses = Pauses::new(1, now);
        fail_all(&mut pauses, now);
        (0..MAX_HELD).for_each(|_| pauses.note_success());
        assert_eq!(fail_all(&mut pauses, now + 60 * MINUTE), 20 + LARGEST_SURGE);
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
