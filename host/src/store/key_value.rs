//! The keys of one plugin.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::StoreError;
use super::memory::Memory;
use super::remote::Remote;

#[derive(Clone)]
pub struct KeyValue(pub(super) Home);

#[derive(Clone)]
pub(super) enum Home {
    Memory(Arc<Mutex<Memory>>),
    Redis(Arc<Remote>),
}

impl KeyValue {
    pub async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
        match &self.0 {
            Home::Memory(memory) => Ok(memory.lock().get(key, Instant::now()).map(<[u8]>::to_vec)),
            Home::Redis(remote) => remote.operate("get", key, None, &[]).await,
        }
    }

    pub async fn set(
        &self,
        key: &str,
        value: Vec<u8>,
        ttl: Option<Duration>,
    ) -> Result<(), StoreError> {
        match &self.0 {
            Home::Memory(memory) => memory.lock().set(key, value, ttl, Instant::now()),
            Home::Redis(remote) => remote.operate("set", key, ttl, &[&value]).await.map(drop),
        }
    }

    pub async fn delete(&self, key: &str) -> Result<(), StoreError> {
        match &self.0 {
            Home::Memory(memory) => memory.lock().delete(key),
            Home::Redis(remote) => drop(remote.operate("delete", key, None, &[]).await?),
        }
        Ok(())
    }

    /// `ttl` applies only if this creates the key.
    pub async fn increment(
        &self,
        key: &str,
        amount: i64,
        ttl: Option<Duration>,
    ) -> Result<i64, StoreError> {
        match &self.0 {
            Home::Memory(memory) => memory.lock().increment(key, amount, ttl, Instant::now()),
            Home::Redis(remote) => {
                let amount = amount.to_string();
                let sum = remote.operate("increment", key, ttl, &[amount.as_bytes()]).await?;
                sum.and_then(|sum| str::from_utf8(&sum).ok()?.parse().ok())
                    .ok_or(StoreError::NotACounter)
            }
        }
    }

    pub async fn compare_and_swap(
        &self,
        key: &str,
        expected: Option<&[u8]>,
        value: Vec<u8>,
        ttl: Option<Duration>,
    ) -> Result<bool, StoreError> {
        match &self.0 {
            Home::Memory(memory) => {
                let (mut memory, now) = (memory.lock(), Instant::now());
                if memory.get(key, now) != expected {
                    return Ok(false);
                }
                memory.set(key, value, ttl, now).map(|()| true)
            }
            Home::Redis(remote) => {
                let operands: Vec<_> = std::iter::once(&value[..]).chain(expected).collect();
                Ok(remote.operate("swap", key, ttl, &operands).await?.is_some())
            }
        }
    }
}
