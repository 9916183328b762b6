use std::{fmt, ops::Deref};

use http::HeaderName;
use serde::{Deserialize, Deserializer, de};

use crate::{Result, export::Plugin, message::parse_json};

pub(crate) fn configure<P: Plugin>(settings: &str) -> Result<P> {
    let mut plugin: P = parse_json(settings.as_bytes()).or_else(|error| {
        // A unit struct, which has no settings, is read from `null` and not from `{}`.
        if settings == "{}" { parse_json(b"null").map_err(|_| error) } else { Err(error) }
    })?;
    plugin.validate()?;
    Ok(plugin)
}

pub(crate) const OWNED_BY_THE_GATEWAY: [&str; 12] = [
    "connection",
    "content-length",
    "expect",
    "host",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// The name, in lower case, of a header that a plugin may write.
///
/// As a setting, it turns a bad name into an error at start-up instead of on every request.
///
/// ```
/// use weir_sdk::SettableHeader;
///
/// assert_eq!(&*SettableHeader::new("X-Tenant").unwrap(), "x-tenant");
/// assert!(SettableHeader::new("Content-Length").is_err());
/// assert!(SettableHeader::new("two words").is_err());
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SettableHeader(String);

impl SettableHeader {
    /// Refuses malformed names, `Host`, `Content-Length`, `Expect` and the hop-by-hop headers.
    pub fn new(name: &str) -> Result<Self> {
        let Ok(name) = HeaderName::try_from(name) else {
            return Err(crate::Error::invalid(format_args!("{name:?} is not a header name")));
        };
        if OWNED_BY_THE_GATEWAY.contains(&name.as_str()) {
            return Err(crate::Error::invalid(format_args!(
                "only the gateway may write the header {name}"
            )));
        }
        Ok(Self(name.as_str().to_owned()))
    }
}

impl<'de> Deserialize<'de> for SettableHeader {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

impl Deref for SettableHeader {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl AsRef<str> for SettableHeader {
    fn as_ref(&self) -> &str {
        self
    }
}

impl fmt::Display for SettableHeader {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self)
    }
}
