//! What every row shares: cores, files, and the way that rounds are taken.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::Options;
use crate::profile::Profile;

pub struct Bench {
    pub weir: PathBuf,
    /// How long one measurement lasts.
    pub duration: Duration,
    rounds: u32,
    scratch: PathBuf,
    /// Subjects take these from the front. The last is for backends and load.
    cores: Vec<usize>,
    /// `None` unless profiles are asked for.
    profiles: Option<Mutex<Vec<Profile>>>,
}

impl Bench {
    /// Also moves this process, and so all that it starts, to the load's core.
    pub fn new(options: &Options) -> Result<Self> {
        let bench = Self {
            weir: options.weir.clone(),
            duration: Duration::from_secs(options.seconds),
            rounds: options.rounds,
            scratch: options.scratch.clone(),
            cores: allowed_cores()?,
            profiles: options.profile.then(Mutex::default),
        };
        ensure!(bench.cores.len() >= 2, "the benchmark needs two cores");
        let (core, id) = (bench.load_core(), std::process::id().to_string());
        output_of(Command::new("taskset").args(["--pid", "--cpu-list", &core, &id]))?;
        Ok(bench)
    }

    /// A list for `taskset`.
    pub fn subject_cores(&self, count: usize) -> String {
        self.cores.iter().take(count).map(usize::to_string).collect::<Vec<_>>().join(",")
    }

    pub fn load_core(&self) -> String {
        self.cores[self.cores.len() - 1].to_string()
    }

    /// The folder that servers run in. It is removed after the run.
    pub fn scratch(&self) -> &Path {
        &self.scratch
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.scratch.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    pub fn profile(&self, subject: &str, process: u32) -> Result<()> {
        if let Some(profiles) = &self.profiles {
            let profile =
                Profile::start(subject, process, self.scratch.join(format!("{process}.perf")))?;
            profiles.lock().expect("no holder panics").push(profile);
        }
        Ok(())
    }

    /// In the order that their subjects started.
    pub fn take_profiles(&self) -> Vec<Profile> {
        let take = |all: &Mutex<_>| std::mem::take(&mut *all.lock().expect("no holder panics"));
        self.profiles.as_ref().map(take).unwrap_or_default()
    }

    /// Measures each subject once a round, and gives each one's samples.
    pub fn rounds<S, T, const N: usize>(
        &self,
        subjects: &[S; N],
        measure: impl FnMut(&S) -> Result<T>,
    ) -> Result<[Vec<T>; N]> {
        in_turns(self.rounds as usize, subjects, measure)
    }

    /// Like [`medians`](Self::medians), with the subjects also taking turns within a round, since a
    /// shared machine changes speed from second to second. `measure` takes one second.
    pub fn medians_by_the_second<S, const N: usize>(
        &self,
        subjects: &[S; N],
        measure: impl FnMut(&S) -> Result<f64>,
    ) -> Result<[f64; N]> {
        let seconds = self.duration.as_secs() as usize;
        let mean = |round: &[f64]| round.iter().sum::<f64>() / seconds as f64;
        let samples = in_turns(self.rounds as usize * seconds, subjects, measure)?;
        Ok(samples.map(|samples| median(samples.chunks(seconds).map(mean))))
    }

    /// Each subject's median over interleaved rounds.
    pub fn medians<S, const N: usize>(
        &self,
        subjects: &[S; N],
        measure: impl FnMut(&S) -> Result<f64>,
    ) -> Result<[f64; N]> {
        Ok(self.rounds(subjects, measure)?.map(median))
    }

    pub fn conditions(&self) -> String {
        let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = field(&cpuinfo, "model name").unwrap_or("Unknown processor");
        let (cores, rounds, seconds) = (self.cores.len(), self.rounds, self.duration.as_secs());
        format!("{model}, {cores} cores. Medians of {rounds} interleaved rounds of {seconds} s.")
    }
}

/// The order rotates, so that no subject always follows the same one.
fn in_turns<S, T, const N: usize>(
    turns: usize,
    subjects: &[S; N],
    mut measure: impl FnMut(&S) -> Result<T>,
) -> Result<[Vec<T>; N]> {
    let mut samples = std::array::from_fn(|_| Vec::new());
    for turn in 0..turns {
        for index in (0..N).map(|place| (turn + place) % N) {
            samples[index].push(measure(&subjects[index])?);
        }
    }
    Ok(samples)
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    f64::midpoint(samples[(samples.len() - 1) / 2], samples[samples.len() / 2])
}

/// A path in the checkout.
pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
}

/// Runs a command that has to succeed.
pub fn output_of(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot start {name}"))?;
    ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

/// The value of a `name: value` line, as in `/proc` files and HTTP heads.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
}

fn allowed_cores() -> Result<Vec<usize>> {
    let status = fs::read_to_string("/proc/self/status")?;
    let mut cores = Vec::new();
    for range in field(&status, "Cpus_allowed_list").context("no list of cores")?.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cores.extend(first.parse::<usize>()?..=last.parse()?);
    }
    Ok(cores)
}
