//! The last few minutes of each meter, for the plots.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::telemetry::{Distribution, Meter, Subject};

pub const STEP: Duration = Duration::from_secs(2);
pub const STEPS: usize = 90;
/// The figures beside a plot cover this many of its steps.
pub const RECENT_STEPS: usize = 5;

#[derive(Default)]
pub struct History {
    /// Only of meters that have been used.
    tracks: BTreeMap<Subject, Track>,
    /// All routes together.
    pub total: VecDeque<Sample>,
    sampled: Option<Instant>,
}

struct Track {
    durations: Distribution,
    failures: u64,
    samples: VecDeque<Sample>,
}

/// One step. Rates are for a second, and times in seconds.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub rate: f32,
    pub failure_rate: f32,
    pub median: f32,
    pub p99: f32,
}

impl Sample {
    fn new(durations: &Distribution, failures: u64, seconds: f32) -> Self {
        let quantile = |share| durations.quantile(share).unwrap_or_default() as f32;
        Self {
            rate: durations.count() as f32 / seconds,
            failure_rate: failures as f32 / seconds,
            median: quantile(0.5),
            p99: quantile(0.99),
        }
    }

    /// The mean rates of the last steps, their mean median, and their worst 99th percentile.
    pub fn recent(samples: &VecDeque<Self>) -> Self {
        let last = samples.iter().rev().take(RECENT_STEPS);
        let sum = |of: fn(&Self) -> f32| last.clone().map(of).fold(0.0, |sum, it| sum + it);
        let (steps, calls) = (last.len().max(1) as f32, sum(|it| it.rate));
        Self {
            rate: calls / steps,
            failure_rate: sum(|it| it.failure_rate) / steps,
            median: sum(|it| it.median * it.rate) / calls.max(f32::MIN_POSITIVE),
            p99: last.clone().map(|it| it.p99).fold(0.0, f32::max),
        }
    }
}

impl History {
    pub fn of(&self, subject: &Subject) -> &VecDeque<Sample> {
        static NONE: VecDeque<Sample> = VecDeque::new();
        self.tracks.get(subject).map_or(&NONE, |track| &track.samples)
    }

    pub fn sample(&mut self, meters: &BTreeMap<Subject, Arc<Meter>>, now: Instant) {
        let seconds = self.sampled.replace(now).map_or(STEP, |then| now - then).as_secs_f32();
        self.tracks.retain(|subject, _| meters.contains_key(subject));
        let (mut all, mut all_failures) = (Meter::default().durations(), 0);
        for (subject, meter) in meters.iter().filter(|(_, meter)| meter.is_used()) {
            let track = self.tracks.entry(subject.clone()).or_insert_with(|| Track {
                durations: Meter::default().durations(),
                failures: 0,
                samples: VecDeque::with_capacity(STEPS),
            });
            let (mut new, failures) = (meter.durations(), meter.failures());
            for (count, before) in new.counts.iter_mut().zip(&mut track.durations.counts) {
                *count = count.saturating_sub(std::mem::replace(before, *count));
            }
            let failures =
                failures.saturating_sub(std::mem::replace(&mut track.failures, failures));
            push(&mut track.samples, Sample::new(&new, failures, seconds));
            if matches!(subject, Subject::Route { .. }) {
                all.counts.iter_mut().zip(new.counts).for_each(|(sum, count)| *sum += count);
                all_failures += failures;
            }
        }
        push(&mut self.total, Sample::new(&all, all_failures, seconds));
    }
}

fn push(samples: &mut VecDeque<Sample>, sample: Sample) {
    if samples.len() == STEPS {
        samples.pop_front();
    }
    samples.push_back(sample);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::telemetry::Ending;

    #[test]
    fn a_step_holds_only_its_own_calls_and_the_past_is_bounded() {
        let (route, meter) = (Subject::unmatched(), Arc::new(Meter::default()));
        let meters = BTreeMap::from([(route.clone(), meter.clone())]);
        let (mut history, start) = (History::default(), Instant::now());
        for step in 0..2 * STEPS as u32 {
            for ending in [Ending::OK, Ending::OK, Ending::OK, Ending::TRAP] {
                meter.record(ending, Duration::from_millis(20));
            }
            history.sample(&meters, start + STEP * step);
        }
        let recent = Sample::recent(history.of(&route));
        assert_eq!((recent.rate, recent.failure_rate, history.total.len()), (2.0, 0.5, STEPS));
        assert!((0.010..=0.025).contains(&recent.median));

        history.sample(&BTreeMap::new(), start + STEP * 1000);
        assert!(history.of(&route).is_empty());
    }
}
