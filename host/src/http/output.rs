//! Writes merged data in an endpoint's `output_encoding`.

use bytes::Bytes;
use http::StatusCode;

use crate::config::OutputEncoding;
use crate::json::{Json, Kind, Object};
use crate::message::{Fault, Request, Response, headers};
use crate::pipeline::{COLLECTION, CONTENT};

pub fn encode(
    encoding: OutputEncoding,
    status: StatusCode,
    data: &Object,
    _: &Request,
) -> Result<Response, Fault> {
    if matches!(status, StatusCode::NO_CONTENT | StatusCode::RESET_CONTENT) {
        return Ok(Response::empty(status));
    }
    Ok(match encoding {
        OutputEncoding::Json | OutputEncoding::NoOp => Response::json(status, data.to_bytes()),
        OutputEncoding::JsonCollection => Response::json(
            status,
            data.get(COLLECTION).map_or(Bytes::from_static(b"[]"), Json::to_bytes),
        ),
        OutputEncoding::String => {
            let text = data
                .get(CONTENT)
                .filter(|content| content.kind() == Kind::Text)
                .and_then(Json::scalar);
            Response::new(status, headers::TEXT, text.unwrap_or_default().into_owned())
        }
    })
}
