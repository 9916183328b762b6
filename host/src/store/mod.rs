//! State that replicas can share: rate limits and the plugins' keys, in memory or in Redis.

mod bucket;
mod key_value;
mod limiter;
mod link;
mod memory;
mod remote;

use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Config;
use crate::setup::Setup;
pub use bucket::Rate;
use key_value::Home;
pub use key_value::KeyValue;
pub use limiter::Limiter;
use link::Redis;
use memory::Memory;
use remote::Remote;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    #[error("the store is full (limits.store is {0} bytes)")]
    Full(usize),
    #[error("the value is not a counter, or the sum overflows")]
    NotACounter,
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
}

pub struct Store {
    redis: Option<Arc<Redis>>,
}

impl Store {
    pub fn new(config: &Config, setup: &mut Setup) -> Arc<Self> {
        Arc::new(Self { redis: Redis::new(&config.store, setup) })
    }

    /// The keys of one plugin. They outlive a reload.
    pub fn key_value(&self, plugin: &str, capacity: usize, setup: &mut Setup) -> KeyValue {
        KeyValue(match &self.redis {
            Some(redis) => Home::Redis(Remote::new(redis.clone(), plugin, capacity).into()),
            None => {
                Home::Memory(setup.keep(plugin, &capacity, || Mutex::new(Memory::new(capacity))))
            }
        })
    }

    /// The buckets of one limit. They outlive a reload that leaves its name and rate alone.
    pub fn limiter(&self, name: &str, rate: Rate, setup: &mut Setup) -> Limiter {
        Limiter::new(name, rate, self.redis.as_ref(), setup)
    }
}
