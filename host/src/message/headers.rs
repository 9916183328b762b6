//! Header names and rules that several modules share.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_VIA: HeaderName = HeaderName::from_static("x-forwarded-via");

pub const USER_AGENT: HeaderValue =
    HeaderValue::from_static(concat!("weir/", env!("CARGO_PKG_VERSION")));
pub const JSON: HeaderValue = HeaderValue::from_static("application/json; charset=utf-8");
pub const TEXT: HeaderValue = HeaderValue::from_static("text/plain; charset=utf-8");

/// Describes one connection, and so is never passed on.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Set by the gateway for each connection that a message crosses.
pub fn is_managed(name: &HeaderName) -> bool {
    matches!(name.as_str(), "host" | "content-length" | "expect") || is_hop_by_hop(name)
}

/// Removes the hop-by-hop headers, those that `Connection` names included.
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // The usual `keep-alive` names no header but one that goes anyway.
    let mut listed = Vec::new();
    if let header::Entry::Occupied(entry) = headers.entry(header::CONNECTION) {
        listed.extend(entry.iter().filter(|value| *value != "keep-alive").cloned());
        entry.remove();
    }
    for name in listed.iter().flat_map(tokens) {
        headers.remove(name);
    }
    while let Some(name) = headers.keys().find(|name| is_hop_by_hop(name)).cloned() {
        headers.remove(name);
    }
}

/// HTTP/2 may split `Cookie` into several fields, which HTTP/1 forbids.
pub fn join_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<_> =
        headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::try_from(crumbs.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

/// A value for `Authorization`, which HTTP/2 keeps out of its compression tables.
pub fn authorization(scheme: &str, credentials: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("{scheme} {credentials}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// `pair` is `user:password`.
pub fn basic_authorization(pair: impl AsRef<[u8]>) -> HeaderValue {
    authorization("Basic", &BASE64_STANDARD.encode(pair)).expect("base64 is plain text")
}

/// The items of a comma-separated value.
pub fn tokens(value: &HeaderValue) -> impl DoubleEndedIterator<Item = &str> {
    value.to_str().unwrap_or_default().split(',').map(str::trim).filter(|token| !token.is_empty())
}

/// Go's spelling, such as `X-Request-Id`, which programs written for KrakenD expect.
pub fn canonical_name(name: &HeaderName) -> String {
    let mut starts_word = true;
    let capitalise = |letter: char| {
        if std::mem::replace(&mut starts_word, letter == '-') {
            letter.to_ascii_uppercase()
        } else {
            letter
        }
    };
    name.as_str().chars().map(capitalise).collect()
}

/// Each header's values under its canonical name.
pub fn to_lists(headers: &HeaderMap) -> std::collections::BTreeMap<String, Vec<String>> {
    let text = |value: &HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    headers
        .keys()
        .map(|name| (canonical_name(name), headers.get_all(name).iter().map(text).collect()))
        .collect()
}
