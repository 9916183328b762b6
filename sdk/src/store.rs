//! A bounded key-value store that all instances of one plugin share; with Redis, all replicas too.
//!
//! Calls fail with [`Limit`](crate::ErrorKind::Limit) on a key over 1 KiB, a value over 1 MiB or a
//! full store, and with [`Unavailable`](crate::ErrorKind::Unavailable) while Redis is away.
//!
//! ```
//! use std::time::Duration;
//! use weir_sdk::store;
//!
//! let minute = Some(Duration::from_secs(60));
//! assert_eq!(store::increment("visits", 1, minute)?, 1);
//! assert!(store::compare_and_swap("lock", None, "mine", minute)?);
//! assert!(!store::compare_and_swap("lock", None, "yours", minute)?);
//! assert_eq!(store::get_text("lock")?.as_deref(), Some("mine"));
//! # weir_sdk::Result::<()>::Ok(())
//! ```

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};

use crate::message::{milliseconds, parse_json, to_text};
use crate::{Error, Result, host};

/// The value of a key.
pub fn get(key: &str) -> Result<Option<Vec<u8>>> {
    host::store::get(key).map_err(Error::from_host)
}

/// The value of a key, as text. Bytes that are not UTF-8 become U+FFFD.
pub fn get_text(key: &str) -> Result<Option<String>> {
    Ok(get(key)?.map(to_text))
}

/// The value of a key, read as JSON.
pub fn get_json<T: DeserializeOwned>(key: &str) -> Result<Option<T>> {
    get(key)?.map(|json| parse_json(&json)).transpose()
}

/// Sets a key, which expires after `ttl` if there is one.
pub fn set(key: &str, value: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result {
    host::store::set(key, value.as_ref(), ttl.map(milliseconds)).map_err(Error::from_host)
}

/// Sets a key to JSON.
pub fn set_json(key: &str, value: &impl Serialize, ttl: Option<Duration>) -> Result {
    set(key, serde_json::to_vec(value)?, ttl)
}

/// Removes a key.
pub fn delete(key: &str) -> Result {
    host::store::delete(key).map_err(Error::from_host)
}

/// Adds to a decimal counter atomically, and returns the sum. `ttl` applies only if this creates
/// the key.
pub fn increment(key: &str, amount: i64, ttl: Option<Duration>) -> Result<i64> {
    host::store::increment(key, amount, ttl.map(milliseconds)).map_err(Error::from_host)
}

/// Sets a key only if it holds `expected` (`None`: only if it is absent), and says whether it did.
pub fn compare_and_swap(
    key: &str,
    expected: Option<&[u8]>,
    value: impl AsRef<[u8]>,
    ttl: Option<Duration>,
) -> Result<bool> {
    host::store::compare_and_swap(key, expected, value.as_ref(), ttl.map(milliseconds))
        .map_err(Error::from_host)
}
