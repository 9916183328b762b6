//! Keeps a call within its memory, processor time and wall time.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};
use wasmtime::{ResourceLimiter, UpdateDeadline};

use crate::config::PluginLimits;

/// How often running wasm is interrupted, to be charged and to let other requests have the thread.
pub const TICK: Duration = Duration::from_millis(5);

const DEFAULT_MEMORY: usize = 64 << 20;
const DEFAULT_CPU: Duration = Duration::from_millis(100);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);

// What a limit that is not set grows by: enough to parse a body and write it out again.
const MEMORY_PER_BODY_BYTE: usize = 16;
const CPU_PER_BODY_BYTE: Duration = Duration::from_nanos(250);
const TIME_PER_BODY_BYTE: Duration = Duration::from_nanos(1000);

const MAX_TABLE_ELEMENTS: usize = 100_000;

#[derive(Debug, thiserror::Error)]
pub enum Exceeded {
    #[error("it ran out of memory (limits.memory is {0} bytes)")]
    Memory(usize),
    #[error("it used too much CPU (limits.cpu is {0:?})")]
    Cpu(Duration),
    #[error("it took too long (limits.timeout is {0:?})")]
    Time(Duration),
}

/// What one instance has used.
pub struct Meter {
    limits: PluginLimits,
    memory: usize,
    cpu: Duration,
    /// The largest body that this call has read.
    body_bytes: usize,
    /// The call waited on the host since the last tick, so that tick was not its own work.
    has_waited: bool,
    deadline: Deadline,
}

/// When a call's wall time ends. The host moves it from inside the call.
#[derive(Clone)]
pub struct Deadline(Arc<Mutex<Instant>>);

pub fn wall_time(limits: &PluginLimits) -> Duration {
    limits.timeout.unwrap_or(DEFAULT_TIMEOUT)
}

impl Meter {
    pub fn new(limits: PluginLimits) -> Self {
        let deadline = Deadline(Arc::new(Mutex::new(Instant::now())));
        Self { limits, memory: 0, cpu: Duration::ZERO, body_bytes: 0, has_waited: false, deadline }
    }

    pub fn begin_call(&mut self, started: Instant) {
        (self.cpu, self.body_bytes, self.has_waited) = (Duration::ZERO, 0, false);
        *self.deadline.0.lock() = started + wall_time(&self.limits);
    }

    pub fn deadline(&self) -> Deadline {
        self.deadline.clone()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    pub fn memory_limit(&self) -> usize {
        self.limits
            .memory
            .map_or(DEFAULT_MEMORY + self.body_bytes * MEMORY_PER_BODY_BYTE, |limit| limit.0)
    }

    pub fn allow_for_body(&mut self, length: usize) {
        let more = length.saturating_sub(self.body_bytes);
        self.body_bytes += more;
        if self.limits.timeout.is_none() {
            *self.deadline.0.lock() += TIME_PER_BODY_BYTE.mul_f64(more as f64);
        }
    }

    pub fn note_wait(&mut self) {
        self.has_waited = true;
    }

    /// Waits up to `limit` for something whose slowness is not the plugin's, with its clock stopped.
    pub async fn off_the_clock<T>(
        &mut self,
        limit: Duration,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let started = Instant::now();
        *self.deadline.0.lock() += limit;
        let result = tokio::time::timeout(limit, work).await.ok();
        *self.deadline.0.lock() -= limit.saturating_sub(started.elapsed());
        self.note_wait();
        result
    }

    /// Ticks are counted, not timed, so that a busy machine does not use up a plugin's allowance.
    pub fn on_tick(&mut self) -> wasmtime::Result<UpdateDeadline> {
        if !std::mem::take(&mut self.has_waited) {
            self.cpu += TICK;
        }
        let limit = self
            .limits
            .cpu
            .unwrap_or(DEFAULT_CPU + CPU_PER_BODY_BYTE.mul_f64(self.body_bytes as f64));
        if self.cpu > limit.max(TICK) {
            return Err(Exceeded::Cpu(limit).into());
        }
        // tokio's own yield also lets the sockets be polled.
        Ok(UpdateDeadline::YieldCustom(1, Box::pin(tokio::task::yield_now())))
    }
}

impl Deadline {
    /// `None` if the time ran out. A call that never waits or yields sets no timer.
    pub fn run<F: Future>(&self, mut call: Pin<&mut F>) -> impl Future<Output = Option<F::Output>> {
        let mut timer = None;
        poll_fn(move |cx| {
            if let Poll::Ready(result) = call.as_mut().poll(cx) {
                return Poll::Ready(Some(result));
            }
            let due = *self.0.lock();
            let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(due)));
            if timer.deadline() != due {
                timer.as_mut().reset(due);
            }
            timer.as_mut().poll(cx).map(|()| None)
        })
    }
}

impl ResourceLimiter for Meter {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let in_all = self.memory.saturating_add(desired - current);
        if in_all > self.memory_limit() {
            return Err(Exceeded::Memory(self.memory_limit()).into());
        }
        self.memory = in_all;
        Ok(true)
    }

    fn table_growing(
        &mut self,
        _: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        Ok(desired <= MAX_TABLE_ELEMENTS)
    }

    fn instances(&self) -> usize {
        64
    }

    fn tables(&self) -> usize {
        16
    }

    fn memories(&self) -> usize {
        4
    }
}
