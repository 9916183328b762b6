//! Where a subject's CPU time goes, from `perf`'s samples.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

use crate::bench::output_of;

/// A sample counts for the first part that has one of these texts in its object's or function's name.
const PARTS: [(&str, &[&str]); 8] = [
    ("Kernel", &["[kernel"]),
    ("Allocating and copying", &["mi_", "memmove", "memcpy", "memset", "alloc::raw_vec"]),
    ("JSON", &["weir::json", "simdutf8"]),
    ("Wasm calls", &["wasmtime", "cranelift", "weir::plugin", "[JIT]"]),
    ("AMQP library", &["lapin", "amq_protocol", "cookie_factory", "nom::", "flume"]),
    ("Weir", &["weir::"]),
    ("hyper and tokio", &["hyper", "http::", "httparse", "tokio", "bytes::", "mio::"]),
    ("Other", &[""]),
];

pub struct Profile {
    subject: String,
    recorder: Child,
    samples: PathBuf,
}

impl Profile {
    pub fn table_head() -> String {
        let names = PARTS.map(|(name, _)| name).join(" | ");
        format!("| Row | Subject | {names} |\n|---|---|{}", "--:|".repeat(PARTS.len()))
    }

    /// Records until the process ends.
    pub fn start(subject: &str, process: u32, samples: PathBuf) -> Result<Self> {
        let recorder = Command::new("perf")
            .args(["record", "--quiet", "--no-buildid", "--event", "cpu-clock", "--freq", "999"])
            .args(["--pid", &process.to_string(), "--output"])
            .arg(&samples)
            .stdout(Stdio::null())
            .spawn()
            .context("cannot start perf")?;
        Ok(Self { subject: subject.to_owned(), recorder, samples })
    }

    pub fn table_line(mut self, row: &str) -> Result<String> {
        self.recorder.wait()?;
        let report = output_of(
            Command::new("perf")
                .args(["report", "--stdio", "--quiet", "--sort", "dso,symbol"])
                .args(["--show-nr-samples", "--input"])
                .arg(&self.samples),
        )?;
        let mut counts = [0.0; PARTS.len()];
        for line in report.lines().filter(|line| !line.is_empty()) {
            let count: f64 = line.split_whitespace().nth(1).unwrap_or_default().parse()?;
            let is_part = |(_, texts): &(_, &[&str])| texts.iter().any(|text| line.contains(text));
            counts[PARTS.iter().position(is_part).context("the last part takes any")?] += count;
        }
        let all: f64 = counts.iter().sum();
        let shares = counts.map(|count| format!("{:.0}%", 100.0 * count / all));
        Ok(format!("| {row} | {} | {} |", self.subject, shares.join(" | ")))
    }
}
