//! Values that live for one request, socket or delivery. Every plugin on it sees them, and what
//! is set during a handshake stays with the socket. A backend's WebSocket message has its own.
//!
//! ```
//! use weir_sdk::context;
//!
//! context::set("plan", "free")?;
//! assert_eq!(context::get_text("plan").as_deref(), Some("free"));
//! # weir_sdk::Result::<()>::Ok(())
//! ```

use serde::{Serialize, de::DeserializeOwned};

use crate::message::{parse_json, to_text};
use crate::{Error, Result, host};

/// The value of a key.
pub fn get(key: &str) -> Option<Vec<u8>> {
    host::context::get(key)
}

/// The value of a key, as text. Bytes that are not UTF-8 become U+FFFD.
pub fn get_text(key: &str) -> Option<String> {
    get(key).map(to_text)
}

/// The value of a key, read as JSON.
pub fn get_json<T: DeserializeOwned>(key: &str) -> Result<Option<T>> {
    get(key).map(|json| parse_json(&json)).transpose()
}

/// Sets a key. Fails past 64 entries, or 64 KiB of keys and values in all.
pub fn set(key: &str, value: impl AsRef<[u8]>) -> Result {
    host::context::set(key, Some(value.as_ref())).map_err(Error::from_host)
}

/// Sets a key to JSON.
pub fn set_json(key: &str, value: &impl Serialize) -> Result {
    set(key, serde_json::to_vec(value)?)
}

/// Removes a key.
pub fn remove(key: &str) -> Result {
    host::context::set(key, None).map_err(Error::from_host)
}
