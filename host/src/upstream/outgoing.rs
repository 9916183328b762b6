//! The head of a request to a backend.

use http::uri::PathAndQuery;
use http::{HeaderMap, Method};

use crate::message::Request;

/// Its headers are written straight into what is sent, and again for a retry or a redirect.
pub trait Outgoing: Sync {
    fn method(&self) -> &Method;
    fn target(&self) -> &PathAndQuery;
    fn write_headers(&self, out: &mut HeaderMap);
}

impl Outgoing for Request {
    fn method(&self) -> &Method {
        &self.method
    }

    fn target(&self) -> &PathAndQuery {
        &self.target
    }

    fn write_headers(&self, out: &mut HeaderMap) {
        for (name, value) in &self.headers {
            out.append(name, value.clone());
        }
    }
}
