//! The edits that the gateway refuses.

use super::{Result, types::Error};
use crate::SettableHeader;

pub(super) fn require(holds: bool, rule: &str) -> Result {
    if holds { Ok(()) } else { Err(Error::Invalid(rule.to_owned())) }
}

pub(super) fn header_name(name: &str) -> Result<String> {
    SettableHeader::new(name)
        .map(|name| name.to_string())
        .map_err(|error| Error::Invalid(error.to_string()))
}

pub(super) fn header(name: &str, value: &[u8]) -> Result<(String, Vec<u8>)> {
    let valid = http::HeaderValue::from_bytes(value).is_ok();
    require(valid, "a header's value cannot hold a line break or control character")?;
    Ok((header_name(name)?, value.to_vec()))
}

pub(super) fn headers(fields: &[(String, Vec<u8>)]) -> Result<crate::message::Fields> {
    fields.iter().map(|(name, value)| header(name, value)).collect()
}

pub(super) fn status(status: u16) -> Result {
    require((200..600).contains(&status), "a status is from 200 to 599")
}

fn is_encoded(target: &str) -> bool {
    target.is_ascii() && !target.contains('#') && target.parse::<http::uri::PathAndQuery>().is_ok()
}

fn has_dot_segment(path: &str) -> bool {
    let decoded =
        path.to_ascii_lowercase().replace("%2e", ".").replace("%2f", "/").replace("%5c", "/");
    decoded.split(['/', '\\']).any(|segment| matches!(segment, "." | ".."))
}

pub(super) fn path(path: &str) -> Result {
    require(path.starts_with('/') && !path.starts_with("//"), "a path starts with one /")?;
    require(
        is_encoded(path) && !path.contains('?'),
        "a path is percent-encoded, with no query or fragment",
    )?;
    require(!has_dot_segment(path), "a path has no . or .. segment")
}

pub(super) fn query(query: &str) -> Result {
    require(is_encoded(&format!("/?{query}")), "a query is percent-encoded, with no fragment")
}

pub(super) fn close(code: u16, reason: &str) -> Result {
    require(
        matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999),
        "that close code cannot be sent",
    )?;
    require(reason.len() <= 123, "a close reason is at most 123 bytes")
}

pub(super) fn short_string(text: &str) -> Result {
    require(text.len() <= 255, "AMQP allows at most 255 bytes here")
}
