//! What ties the work on one request together, across services.

use http::{HeaderName, HeaderValue};

#[derive(Clone, Default)]
pub struct Trace {
    /// With the header that carries it.
    pub request_id: Option<(HeaderName, HeaderValue)>,
    /// Zero if it belongs to no trace.
    pub trace_id: u128,
    /// The span under which further work happens; zero before the first.
    pub span_id: u64,
    pub is_sampled: bool,
    /// `tracestate` and `baggage`, which are passed on unread.
    pub carried: Vec<(HeaderName, HeaderValue)>,
}

impl Trace {
    pub fn request_id(&self) -> Option<&str> {
        self.request_id.as_ref()?.1.to_str().ok()
    }
}
