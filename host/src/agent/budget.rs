//! How much of the workers' time retries may take.
//!
//! A requeued message goes ahead of all others. If many came back as soon as their pauses ended, the
//! workers would do nothing else, so each retry waits until the ones before it are paid for.

use std::time::Duration;

use tokio::time::Instant;

/// So that a backend that fails quickly gets 100 retries a second at most.
const SMALLEST_COST: Duration = Duration::from_millis(10);
/// Retries may run this far ahead, so that a few failures wait only for their own pauses.
const ADVANCE: Duration = Duration::from_secs(1);
/// RabbitMQ closes a channel that holds a message for 30 minutes.
const LONGEST_DELAY: Duration = Duration::from_secs(600);
/// More than one, so that the retries gather speed once a backend is back.
const PASSES_A_RECOVERY: usize = 2;

pub struct Budget {
    paid_at: Instant,
    /// Retries that cost nothing.
    passes: usize,
}

impl Budget {
    pub fn new(now: Instant) -> Self {
        Self { paid_at: now, passes: 0 }
    }

    /// When a message whose pause ends at `due` may go.
    pub fn turn(&self, due: Instant) -> Instant {
        let debt = self.paid_at.saturating_duration_since(due + ADVANCE);
        if self.passes > 0 { due } else { due + debt.min(LONGEST_DELAY) }
    }

    /// `effort` is what the message's last attempt took. As much again is left for other messages.
    pub fn spend(&mut self, effort: Duration, now: Instant) {
        if self.passes > 0 {
            self.passes -= 1;
        } else if self.paid_at <= now + ADVANCE {
            self.paid_at = self.paid_at.max(now) + (effort * 2).clamp(SMALLEST_COST, LONGEST_DELAY);
        }
    }

    /// A retry has succeeded, so the `held` others may too.
    pub fn note_recovery(&mut self, held: usize) {
        self.passes = (self.passes + PASSES_A_RECOVERY).min(held);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets messages that are all due at `due` go, each in its turn, and gives the last one's delay.
    fn delay(budget: &mut Budget, count: usize, effort: Duration, due: Instant) -> Duration {
        let mut now = due;
        for _ in 0..count {
            now = now.max(budget.turn(due));
            budget.spend(effort, now);
        }
        now - due
    }

    #[test]
    fn past_the_advance_retries_take_half_the_time_and_are_100_a_second_at_most() {
        for (count, effort, seconds) in [(101, 0, 0), (601, 0, 5), (11, 2, 39), (9999, 2, 600)] {
            let (now, effort) = (Instant::now(), Duration::from_secs(effort));
            assert_eq!(delay(&mut Budget::new(now), count, effort, now).as_secs(), seconds);
        }
    }

    #[test]
    fn a_recovery_lets_two_go_at_once_but_is_not_saved_up() {
        let (now, minute) = (Instant::now(), Duration::from_secs(60));
        let mut budget = Budget::new(now);
        budget.spend(minute, now);

        budget.note_recovery(100);
        assert_eq!(delay(&mut budget, 2, minute, now), Duration::ZERO);

        budget.note_recovery(0);
        assert_eq!(budget.turn(now), now + 2 * minute - ADVANCE);
    }
}
