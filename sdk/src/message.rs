//! What several kinds of message have in common.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::DeserializeOwned;

use crate::{Error, Result};

pub(crate) type Fields = Vec<(String, Vec<u8>)>;
pub(crate) type Pairs = Vec<(String, String)>;

pub(crate) fn to_header_map(fields: Fields) -> HeaderMap {
    let parse = |(name, value)| {
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value).ok()?))
    };
    fields.into_iter().filter_map(parse).collect()
}

pub(crate) fn to_fields(headers: &HeaderMap) -> Fields {
    headers
        .iter()
        .map(|(name, value)| (name.as_str().to_owned(), value.as_bytes().to_vec()))
        .collect()
}

pub(crate) fn to_pairs(pairs: &[(&str, &str)]) -> Pairs {
    pairs.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())).collect()
}

pub(crate) fn lookup(pairs: &Pairs, name: &str) -> Option<String> {
    pairs.iter().find(|(key, _)| key == name).map(|(_, value)| value.clone())
}

pub(crate) fn to_text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
}

/// Rounds up, so that a short time does not become none.
pub(crate) fn milliseconds(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

/// An error names the field at fault, but not its text, which may be a secret.
pub(crate) fn parse_json<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    let mut deserializer = serde_json::Deserializer::from_slice(json);
    let value = serde_path_to_error::deserialize(&mut deserializer).map_err(|error| {
        let described = describe(error.inner());
        if error.path().iter().len() == 0 { described } else { described.context(error.path()) }
    })?;
    deserializer.end().map_err(|error| describe(&error))?;
    Ok(value)
}

fn describe(error: &serde_json::Error) -> Error {
    let mut message = error.to_string();
    if error.is_data() {
        // The path says where; a position in re-encoded settings would only mislead.
        let position = format!(" at line {} column {}", error.line(), error.column());
        message.truncate(message.strip_suffix(&position).unwrap_or(&message).len());
    }
    if let (Some(start), Some(end)) = (message.find("string \""), message.rfind("\", expected"))
        && start < end
    {
        message.replace_range(start..=end, "string");
    }
    // A key or a PIN may be written as a number.
    if message.starts_with("invalid type: ")
        && let (Some(start), Some(end)) = (message.find(" `"), message.find("`, expected"))
        && start < end
    {
        message.replace_range(start..=end, "");
    }
    Error::invalid(message)
}

/// The header and body methods of `Request` and `Response`.
macro_rules! http_message_methods {
    () => {
        /// The first value of a header. Bytes that are not UTF-8 become U+FFFD;
        /// [`headers`](Self::headers) has them unchanged.
        pub fn header(&self, name: impl AsRef<str>) -> Option<String> {
            self.raw.header(name.as_ref()).map($crate::message::to_text)
        }

        /// A copy of all headers.
        pub fn headers(&self) -> http::HeaderMap {
            $crate::message::to_header_map(self.raw.headers())
        }

        /// Replaces every value of a header. Fails on a line break, and on `Host`,
        /// `Content-Length`, `Expect` and the hop-by-hop headers, which the gateway writes.
        pub fn set_header(&mut self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Result {
            self.raw.set_header(name.as_ref(), value.as_ref()).map_err(Error::from_host)
        }

        /// Adds a value to a header. Fails as [`set_header`](Self::set_header) does.
        pub fn append_header(&mut self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Result {
            self.raw.append_header(name.as_ref(), value.as_ref()).map_err(Error::from_host)
        }

        /// Removes every value of a header. The gateway writes its own again if it needs them.
        pub fn remove_header(&mut self, name: impl AsRef<str>) -> Result {
            self.raw.remove_header(name.as_ref()).map_err(Error::from_host)
        }

        /// Waits for the whole body, and inflates it if it is compressed. Fails past the
        /// gateway's body limit. A body that no plugin asks for streams past.
        pub fn body(&self) -> Result<Vec<u8>> {
            self.raw.body().map_err(Error::from_host)
        }

        /// Replaces the body with one that is not compressed. When the hook returns, the gateway
        /// repairs `Content-Length` and removes `Content-Encoding`.
        pub fn set_body(&mut self, body: impl AsRef<[u8]>) -> Result {
            self.raw.set_body(body.as_ref()).map_err(Error::from_host)
        }

        /// Reads the body as JSON, whatever its `Content-Type`.
        pub fn json<T: serde::de::DeserializeOwned>(&self) -> Result<T> {
            $crate::message::parse_json(&self.body()?)
        }

        /// Replaces the body with JSON, and sets `Content-Type` to match.
        pub fn set_json(&mut self, value: &impl serde::Serialize) -> Result {
            self.set_body(serde_json::to_vec(value)?)?;
            self.set_header("content-type", "application/json")
        }
    };
}

/// The body methods of `Envelope` and `Delivery`.
macro_rules! payload_methods {
    () => {
        /// A copy of the body.
        pub fn body(&self) -> Vec<u8> {
            self.raw.body()
        }

        /// Replaces the body.
        pub fn set_body(&mut self, body: impl AsRef<[u8]>) -> Result {
            self.raw.set_body(body.as_ref()).map_err(Error::from_host)
        }

        /// Reads the body as JSON.
        pub fn json<T: serde::de::DeserializeOwned>(&self) -> Result<T> {
            $crate::message::parse_json(&self.body())
        }

        /// Replaces the body with JSON.
        pub fn set_json(&mut self, value: &impl serde::Serialize) -> Result {
            self.set_body(serde_json::to_vec(value)?)
        }
    };
}

pub(crate) use {http_message_methods, payload_methods};
