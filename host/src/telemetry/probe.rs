//! Measures and traces the calls of one route, backend, agent or plugin hook.

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use http::{Method, StatusCode};
use prost::Message;

use super::otlp::{self, KeyValue, Span, SpanKind, Status};
use super::{Ending, Meter, SpanQueue, propagation};
use crate::message::{Context, Fault, Request, Trace};

/// Made at load, and only if the config asks for telemetry.
pub struct Probe {
    pub(super) meter: Option<Arc<Meter>>,
    pub(super) spans: Option<Spans>,
}

pub(super) struct Spans {
    /// What they all have in common.
    pub model: Span,
    pub queues: Arc<[Arc<SpanQueue>]>,
}

/// A call under way. It is recorded when dropped, which is also how a cancelled call ends.
pub struct Watch<'a> {
    probe: &'a Probe,
    started: Instant,
    span: Option<Box<Span>>,
    /// Zero if it has no place in a trace. One that is not sampled has an id, but no span.
    span_id: u64,
    ending: Ending,
    /// What a backend answered; zero until then. Concurrent calls share it.
    status: AtomicU16,
}

impl Probe {
    pub fn begin(&self, parent: &Context) -> Watch<'_> {
        if let Some(meter) = &self.meter {
            meter.in_flight.fetch_add(1, Relaxed);
        }
        let (mut span, mut span_id) = (None, 0);
        if let (Some(spans), Some(trace)) = (&self.spans, &parent.trace) {
            span_id = fastrand::u64(1..);
            span = spans.open(trace, span_id).map(Box::new);
        }
        let (ending, status) = (Ending::CANCELLED, AtomicU16::new(0));
        Watch { probe: self, started: Instant::now(), span, span_id, ending, status }
    }

    /// For a request from a client. Its query and headers stay out, since they often hold secrets.
    pub fn begin_request(&self, request: &mut Request) -> Watch<'_> {
        let mut watch = self.begin(&request.context);
        watch.enclose(&mut request.context);
        watch.ending = Ending::CLIENT_GONE;
        watch.attribute("http.request.method", request.method.as_str());
        watch.attribute("url.path", request.path());
        if let Some(client) = &request.client {
            watch.attribute("client.address", client.ip_text.to_str().unwrap_or_default());
        }
        watch
    }

    /// For a call to a backend.
    pub fn begin_call(&self, request: &Request, method: &Method) -> Watch<'_> {
        let mut watch = self.begin(&request.context);
        watch.attribute("http.request.method", method.as_str());
        watch
    }

    /// For a call that is over already.
    pub fn record(&self, ending: Ending, took: Duration, trace: Option<&Trace>) {
        if let Some(meter) = &self.meter {
            meter.record(ending, took);
        }
        if let (Some(spans), Some(trace)) = (&self.spans, trace)
            && let Some(mut span) = spans.open(trace, fastrand::u64(1..))
        {
            span.start = span.start.saturating_sub(took.as_nanos() as u64);
            spans.close(span, ending, took);
        }
    }
}

impl Watch<'_> {
    pub fn attribute(&mut self, key: &str, value: &str) {
        if let Some(span) = &mut self.span {
            span.attributes.push(KeyValue::text(key, value));
        }
    }

    /// Makes later work in this context a part of this call's span.
    pub fn enclose(&self, context: &mut Context) {
        if let Some(trace) = context.trace.as_mut().filter(|_| self.span_id != 0) {
            Arc::make_mut(trace).span_id = self.span_id;
        }
    }

    /// Also tells the backend of the request's id and trace.
    pub fn send(&self, outgoing: &mut Request) {
        self.enclose(&mut outgoing.context);
        if let Some(trace) = &outgoing.context.trace {
            propagation::pass_on(trace, &mut outgoing.headers);
        }
    }

    pub fn answered(&self, status: StatusCode) {
        self.status.store(status.as_u16(), Relaxed);
    }

    pub fn end(mut self, ending: impl Into<Ending>) {
        self.ending = ending.into();
    }

    /// A backend is judged by its own status, whatever plugins and the config made of it.
    pub fn end_call(self, fault: Option<&Fault>) {
        let status = StatusCode::from_u16(self.status.load(Relaxed)).ok();
        let fault = fault.filter(|fault| fault.blames_backend() || status.is_none());
        self.end(fault.map(Ending::from).or(status.map(Ending::from)).unwrap_or(Ending::OK));
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let took = self.started.elapsed();
        if let Some(meter) = &self.probe.meter {
            meter.in_flight.fetch_sub(1, Relaxed);
            meter.record(self.ending, took);
        }
        if let (Some(spans), Some(span)) = (&self.probe.spans, self.span.take()) {
            spans.close(*span, self.ending, took);
        }
    }
}

impl Spans {
    fn open(&self, parent: &Trace, span_id: u64) -> Option<Span> {
        let mut span = parent.is_sampled.then(|| self.model.clone())?;
        span.trace_id = parent.trace_id.to_be_bytes().into();
        span.span_id = span_id.to_be_bytes().into();
        if parent.span_id != 0 {
            span.parent_span_id = parent.span_id.to_be_bytes().into();
        }
        span.start = otlp::now();
        span.attributes.extend(parent.request_id().map(|id| KeyValue::text("weir.request_id", id)));
        Some(span)
    }

    fn close(&self, mut span: Span, ending: Ending, took: Duration) {
        span.end = span.start + took.as_nanos() as u64;
        span.attributes.push(match ending.status() {
            Some(status) => KeyValue::number("http.response.status_code", status.into()),
            None => KeyValue::text("weir.outcome", &ending.label()),
        });
        // OpenTelemetry's conventions count a 4xx against the side that sent the request.
        let was_refused = span.kind == SpanKind::Client as i32 && ending.status() >= Some(400);
        if ending.is_failure() || was_refused {
            span.attributes.push(KeyValue::text("error.type", &ending.label()));
            span.status = Some(Status::ERROR);
        }
        let encoded = bytes::Bytes::from(span.encode_to_vec());
        self.queues.iter().for_each(|queue| queue.push(encoded.clone()));
    }
}
