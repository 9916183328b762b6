//! When to ping a peer, and when to give up on it.

use std::time::Duration;

use tokio::time::Instant;

use crate::config;

pub struct Pulse {
    period: Duration,
    patience: Patience,
    next_ping: Instant,
    last_heard: Instant,
    /// Pings since then, and when the first of them left.
    unanswered: Option<(u32, Instant)>,
    longest_silence: Option<Duration>,
}

#[derive(Clone, Copy)]
enum Patience {
    PongWait(Duration),
    MissedPings(u32),
}

#[derive(Debug, PartialEq)]
pub enum Beat {
    Wait,
    Ping,
    Dead,
    Silent,
}

impl Pulse {
    pub fn new(settings: &config::WebSocket, now: Instant) -> Self {
        let missed = settings.missed_pings.as_ref().map(|count| Patience::MissedPings(count.value));
        Self::with(
            settings.ping_period,
            missed.unwrap_or(Patience::PongWait(settings.pong_wait)),
            now,
        )
    }

    fn with(period: Duration, patience: Patience, now: Instant) -> Self {
        let (next_ping, last_heard) = (now + period, now);
        Self { period, patience, next_ping, last_heard, unanswered: None, longest_silence: None }
    }

    /// Also gives up after this long, however rare the pings are.
    pub fn allowing_silence(self, longest: Duration) -> Self {
        Self { longest_silence: Some(longest), ..self }
    }

    pub fn heard(&mut self, now: Instant) {
        (self.last_heard, self.unanswered) = (now, None);
    }

    /// When to [`check`](Self::check) again.
    pub fn due(&self) -> Instant {
        self.pong_deadline().into_iter().chain(self.silence_ends()).fold(self.next_ping, Ord::min)
    }

    pub fn check(&mut self, now: Instant) -> Beat {
        if self.pong_deadline().is_some_and(|deadline| deadline <= now) {
            return Beat::Dead;
        }
        if self.silence_ends().is_some_and(|deadline| deadline <= now) {
            return Beat::Silent;
        }
        if now < self.next_ping {
            return Beat::Wait;
        }
        let (missed, _) = self.unanswered.get_or_insert((0, now));
        if matches!(self.patience, Patience::MissedPings(limit) if *missed >= limit) {
            return Beat::Dead;
        }
        *missed = missed.saturating_add(1);
        self.next_ping = now + self.period;
        Beat::Ping
    }

    fn pong_deadline(&self) -> Option<Instant> {
        match (self.patience, self.unanswered) {
            (Patience::PongWait(wait), Some((_, asked))) => {
                Some((self.last_heard + wait).max(asked + self.time_to_answer(wait)))
            }
            _ => None,
        }
    }

    fn silence_ends(&self) -> Option<Instant> {
        self.longest_silence.map(|longest| self.last_heard + longest)
    }

    /// `pong_wait` counts from the last pong, which leaves a ping what `ping_period` does not take.
    fn time_to_answer(&self, wait: Duration) -> Duration {
        if wait > self.period { wait - self.period } else { wait }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    /// The second at which a peer is given up, if it answers the pings that `answers` picks.
    fn death(mut pulse: Pulse, answers: impl Fn(u32) -> bool) -> Option<u64> {
        let (start, mut pings) = (pulse.last_heard, 0);
        while pings < 100 {
            let now = pulse.due();
            match pulse.check(now) {
                Beat::Dead | Beat::Silent => return Some((now - start).as_secs()),
                Beat::Ping => pings += 1,
                Beat::Wait => panic!("woken for nothing"),
            }
            if answers(pings) {
                pulse.heard(now);
            }
        }
        None
    }

    fn pulse(period: u64, patience: Patience) -> Pulse {
        Pulse::with(seconds(period), patience, Instant::now())
    }

    #[test]
    fn pong_wait_counts_from_the_last_pong() {
        let usual = || pulse(54, Patience::PongWait(seconds(60)));
        assert_eq!(death(usual(), |_| false), Some(60));
        assert_eq!(death(usual(), |ping| ping <= 2), Some(168));
        assert_eq!(death(usual(), |_| true), None);
    }

    #[test]
    fn a_pong_wait_below_the_period_counts_from_the_ping() {
        let rare = || pulse(120, Patience::PongWait(seconds(5)));
        assert_eq!(death(rare(), |_| false), Some(125));
        assert_eq!(death(rare(), |_| true), None);
    }

    #[test]
    fn only_misses_in_a_row_count() {
        let counting = || pulse(10, Patience::MissedPings(5));
        // The first ping leaves at 10, and five periods pass without a pong.
        assert_eq!(death(counting(), |_| false), Some(60));
        assert_eq!(death(counting(), |ping| ping % 5 == 0), None);
        assert_eq!(death(counting(), |ping| ping == 3), Some(90));
    }

    #[test]
    fn silence_ends_a_connection_that_is_never_pinged() {
        let pulse = pulse(3600, Patience::MissedPings(1)).allowing_silence(seconds(300));
        assert_eq!(death(pulse, |_| true), Some(300));
    }
}
