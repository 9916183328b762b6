//! A line for each request. It leaves the query out, since that often holds secrets.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use http::uri::PathAndQuery;
use http::{Method, StatusCode};

use crate::config;
use crate::message::{Request, Trace};
use crate::telemetry::log;

/// nginx's status for a client that hung up.
const CLIENT_GONE: u16 = 499;

pub struct AccessLog {
    is_on: bool,
    skipped_paths: Vec<String>,
}

impl AccessLog {
    pub fn new(router: &config::Router) -> Self {
        Self { is_on: !router.disable_access_log, skipped_paths: router.logger_skip_paths.clone() }
    }

    pub fn begin(&self, request: &Request) -> Option<Entry> {
        (self.is_on && !self.skipped_paths.iter().any(|path| path == request.path())).then(|| {
            Entry {
                method: request.method.clone(),
                target: request.target.clone(),
                client: request.client.as_ref().map(|client| client.ip),
                trace: request.context.trace.clone(),
                started: Instant::now(),
                status: CLIENT_GONE,
            }
        })
    }
}

/// Written when dropped, which is also how a hang-up ends a request.
pub struct Entry {
    method: Method,
    target: PathAndQuery,
    client: Option<IpAddr>,
    trace: Option<Arc<Trace>>,
    started: Instant,
    status: u16,
}

impl Entry {
    pub fn finish(mut self, status: StatusCode) {
        self.status = status.as_u16();
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let trace = self.trace.as_deref();
        let trace_id = trace.map(|trace| trace.trace_id).filter(|id| *id != 0);
        tracing::info!(
            target: log::ACCESS,
            method = self.method.as_str(),
            path = self.target.path(),
            status = self.status,
            micros = self.started.elapsed().as_micros() as u64,
            client = self.client.map(tracing::field::display),
            request_id = trace.and_then(Trace::request_id),
            trace_id = trace_id.map(|id| format!("{id:032x}")),
            "request"
        );
    }
}
