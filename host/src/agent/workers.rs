//! Who may take a message: `workers` at once, each at no more than `max_rate`.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use tokio::time::Instant;

/// Timers fire late by about this much, which would otherwise slow a high rate down.
const TIMER_SLACK: Duration = Duration::from_millis(2);
const LONGEST_INTERVAL: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Clone, Copy)]
pub struct Pace {
    workers: usize,
    /// From the start of one worker's message to the start of its next.
    interval: Duration,
}

impl Pace {
    /// A `max_rate` of zero or less is no limit.
    pub fn new(workers: usize, max_rate: f64) -> Self {
        let seconds = if max_rate > 0.0 { max_rate.recip() } else { 0.0 };
        let interval = Duration::from_secs_f64(seconds.min(LONGEST_INTERVAL.as_secs_f64()));
        Self { workers, interval }
    }
}

/// A worker with a message. It holds the time when that worker began.
#[derive(Clone, Copy)]
pub struct Turn(Instant);

impl Turn {
    /// How long this message has taken, as if all the workers had shared it.
    pub fn effort(&self, pace: Pace, now: Instant) -> Duration {
        (now - self.0).max(pace.interval).div_f64(pace.workers.max(1) as f64)
    }
}

#[derive(Default)]
pub struct Workers {
    busy: usize,
    /// When each idle worker began its last message.
    idle: BinaryHeap<Reverse<Instant>>,
}

impl Workers {
    /// The pace is given each time, since a reload may change it.
    pub fn take(&mut self, pace: Pace, now: Instant) -> Option<Turn> {
        while self.busy + self.idle.len() > pace.workers {
            self.idle.pop()?;
        }
        let mut began = now;
        if self.busy + self.idle.len() == pace.workers {
            let due = self.next_free(pace).filter(|due| *due <= now)?;
            self.idle.pop();
            began = if now - due <= TIMER_SLACK { due } else { now };
        }
        self.busy += 1;
        Some(Turn(began))
    }

    pub fn give_back(&mut self, Turn(began): Turn) {
        self.busy -= 1;
        self.idle.push(Reverse(began));
    }

    /// When an idle worker may take a message again.
    pub fn next_free(&self, pace: Pace) -> Option<Instant> {
        self.idle.peek().map(|Reverse(began)| *began + pace.interval)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many instant messages are done in ten seconds, with a timer that ticks each millisecond.
    fn done(pace: Pace) -> usize {
        let (start, mut workers, mut count) = (Instant::now(), Workers::default(), 0);
        for tick in 0..10_000 {
            while let Some(turn) = workers.take(pace, start + Duration::from_millis(tick)) {
                workers.give_back(turn);
                count += 1;
            }
        }
        count
    }

    #[test]
    fn the_rate_is_each_workers_own() {
        assert_eq!(done(Pace::new(1, 0.5)), 5);
        assert_eq!(done(Pace::new(3, 2.5)), 75);
        assert_eq!(done(Pace::new(1, 4000.0)), 39_997);
        assert_eq!(done(Pace::new(2, f64::MIN_POSITIVE)), 2);
    }

    #[test]
    fn a_message_takes_its_share_of_the_time_or_of_the_rate() {
        let (began, second) = (Instant::now(), Duration::from_secs(1));
        let effort = |max_rate| Turn(began).effort(Pace::new(4, max_rate), began + second);
        assert_eq!([effort(0.0), effort(0.125)], [second / 4, second * 2]);
    }

    #[test]
    fn a_change_in_number_takes_effect_as_workers_finish() {
        let (now, mut workers) = (Instant::now(), Workers::default());
        let [one, two] = [1, 2].map(|count| Pace::new(count, -1.0));
        let [first, second] = [(); 2].map(|()| workers.take(two, now).unwrap());
        assert!(workers.take(two, now).is_none());
        workers.give_back(first);
        assert!(workers.take(one, now).is_none());
        workers.give_back(second);
        assert!(workers.take(one, now).is_some());
    }
}
