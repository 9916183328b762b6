//! Undoes a `Content-Encoding`, within a limit.

use std::io::{self, Read};

use bytes::Bytes;
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http::header::GetAll;
use http::{HeaderValue, StatusCode};

use super::{Fault, Side};

/// Each layer may cost a whole body's work.
const MAX_LAYERS: usize = 2;

pub fn undo(
    encodings: GetAll<HeaderValue>,
    mut bytes: Bytes,
    limit: usize,
    side: Side,
) -> Result<Bytes, Fault> {
    let names = encodings
        .iter()
        .flat_map(|value| value.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii);
    let layers = names.filter(|name| !name.is_empty() && !name.eq_ignore_ascii_case(b"identity"));
    for (count, name) in layers.rev().enumerate() {
        if bytes.is_empty() {
            break;
        }
        let unsupported = || {
            side.sent(StatusCode::UNSUPPORTED_MEDIA_TYPE, "an unsupported Content-Encoding".into())
        };
        let damaged =
            |_| side.sent(StatusCode::BAD_REQUEST, "a compressed body that is damaged".into());
        let decoder = decoder(name, &bytes)
            .filter(|_| count < MAX_LAYERS)
            .ok_or_else(unsupported)?
            .map_err(damaged)?;
        let mut inflated = Vec::new();
        decoder.take(limit as u64 + 1).read_to_end(&mut inflated).map_err(damaged)?;
        if inflated.len() > limit {
            return Err(side.sent_too_much("max_body_bytes", limit));
        }
        bytes = inflated.into();
    }
    Ok(bytes)
}

fn decoder<'a>(name: &[u8], bytes: &'a [u8]) -> Option<io::Result<Box<dyn Read + 'a>>> {
    Some(Ok(match name.to_ascii_lowercase().as_slice() {
        b"gzip" | b"x-gzip" => Box::new(MultiGzDecoder::new(bytes)),
        b"deflate" => Box::new(ZlibDecoder::new(bytes)),
        b"br" => Box::new(brotli_decompressor::Decompressor::new(bytes, 4096)),
        b"zstd" => match ruzstd::decoding::StreamingDecoder::new(bytes) {
            Ok(decoder) => Box::new(decoder),
            Err(error) => return Some(Err(io::Error::other(error))),
        },
        _ => return None,
    }))
}
