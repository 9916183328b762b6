//! Writes merged data in an endpoint's `output_encoding`.

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};

use crate::config::OutputEncoding;
use crate::encoding::{write_xml, write_yaml};
use crate::json::{Json, Kind, Object};
use crate::message::{Fault, Request, Response, headers};
use crate::pipeline::{COLLECTION, CONTENT};

const XML: HeaderValue = HeaderValue::from_static("application/xml");
const YAML: HeaderValue = HeaderValue::from_static("application/x-yaml; charset=utf-8");

/// What `negotiate` answers to each entry of `Accept`.
const OFFERS: [(&str, OutputEncoding); 8] = [
    ("*/*", OutputEncoding::Json),
    ("application/*", OutputEncoding::Json),
    ("application/json", OutputEncoding::Json),
    ("application/xml", OutputEncoding::Xml),
    ("application/x-yaml", OutputEncoding::Yaml),
    ("application/yaml", OutputEncoding::Yaml),
    ("text/*", OutputEncoding::Yaml),
    ("text/plain", OutputEncoding::Yaml),
];

pub fn encode(
    encoding: OutputEncoding,
    status: StatusCode,
    data: &Object,
    request: &Request,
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
        OutputEncoding::Xml => Response::new(status, XML, write_xml(data)),
        OutputEncoding::Yaml => Response::new(status, YAML, write_yaml(data)),
        OutputEncoding::Negotiate => {
            let mut response = encode(negotiate(request), status, data, request)?;
            response.headers.append(header::VARY, HeaderValue::from_static("Accept"));
            response
        }
        OutputEncoding::String => {
            let text = data
                .get(CONTENT)
                .filter(|content| content.kind() == Kind::Text)
                .and_then(Json::scalar);
            Response::new(status, headers::TEXT, text.unwrap_or_default().into_owned())
        }
    })
}

/// The first entry that is on offer, whatever its `q`.
fn negotiate(request: &Request) -> OutputEncoding {
    let offer = |entry: &str| {
        let wanted = entry.split(';').next()?.trim_end();
        OFFERS.iter().find(|(offered, _)| offered.eq_ignore_ascii_case(wanted))
    };
    let mut entries = request.headers.get_all(header::ACCEPT).iter().flat_map(headers::tokens);
    entries.find_map(offer).map_or(OutputEncoding::Json, |(_, encoding)| *encoding)
}
