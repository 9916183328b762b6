//! The time that a virtual machine's host keeps for others. Figures grow and scatter with it.

use anyhow::{Context, Result};

/// The kernel's counts of clock ticks, over all cores.
pub struct Ticks {
    stolen: f64,
    all: f64,
}

impl Ticks {
    pub fn now() -> Result<Self> {
        let stat = std::fs::read_to_string("/proc/stat")?;
        // After `cpu`: user, nice, system, idle, iowait, irq, softirq, steal.
        let counts = stat.split_whitespace().skip(1).take(8).map(str::parse);
        let counts: Vec<f64> = counts.collect::<Result<_, _>>()?;
        Ok(Self { stolen: *counts.last().context("no counts")?, all: counts.iter().sum() })
    }

    pub fn percent_stolen_since(&self, earlier: &Self) -> f64 {
        100.0 * (self.stolen - earlier.stolen) / (self.all - earlier.all)
    }
}
