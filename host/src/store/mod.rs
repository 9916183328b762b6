//! Key-value state for plugins.

mod memory;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::Config;
use crate::setup::Setup;
use memory::Memory;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum StoreError {
    #[error("the store is full (limits.store is {0} bytes)")]
    Full(usize),
    #[error("the value is not a counter, or the sum overflows")]
    NotACounter,
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
}

pub struct Store;

impl Store {
    pub fn new(_: &Config, _: &mut Setup) -> Arc<Self> {
        Arc::new(Self)
    }

    /// The keys of one plugin. They outlive a reload.
    pub fn key_value(&self, plugin: &str, capacity: usize, setup: &mut Setup) -> KeyValue {
        KeyValue(setup.keep(plugin, &capacity, || Mutex::new(Memory::new(capacity))))
    }
}

#[derive(Clone)]
pub struct KeyValue(Arc<Mutex<Memory>>);

impl KeyValue {
    pub async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.lock().get(key, Instant::now()).map(<[u8]>::to_vec))
    }

    pub async fn set(
        &self,
        key: &str,
        value: Vec<u8>,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        self.0.lock().set(key, value, ttl, Instant::now())
    }

    pub async fn delete(&self, key: &str) -> Result<(), StoreError> {
        self.0.lock().delete(key);
        Ok(())
    }

    /// `ttl` applies only if this creates the key.
    pub async fn increment(
        &self,
        key: &str,
        amount: i64,
        ttl: Option<Duration>,
    ) -> Result<i64, StoreError> {
        self.0.lock().increment(key, amount, ttl, Instant::now())
    }

    pub async fn compare_and_swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: Vec<u8>,
        ttl: Option<Duration>,
    ) -> Result<bool, StoreError> {
        let (mut memory, now) = (self.0.lock(), Instant::now());
        if memory.get(key, now) != expected {
            return Ok(false);
        }
        memory.set(key, value, ttl, now).map(|()| true)
    }
}
