//! One push to an OTLP collector, over HTTP or gRPC.

use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use http_body_util::{BodyExt, Limited};
use tokio::time::Instant;

use crate::config::{self, Problems};
use crate::message::{Request, headers};
use crate::upstream::{Balancer, Client, Host, Redirects};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 64 << 10;
/// What OTLP says may be tried again.
const PASSING_STATUSES: [u16; 4] = [429, 502, 503, 504];
const PASSING_GRPC_CODES: [&str; 6] = ["1", "4", "10", "11", "14", "15"];

#[derive(Clone, Copy)]
pub enum Signal {
    Traces,
    Metrics,
}

impl Signal {
    pub fn name(self) -> &'static str {
        match self {
            Self::Traces => "traces",
            Self::Metrics => "metrics",
        }
    }
}

pub struct Refusal {
    pub cause: String,
    pub is_passing: bool,
}

pub struct Collector {
    host: Balancer,
    uses_http: bool,
    headers: HeaderMap,
}

impl Collector {
    pub fn new(settings: &config::Otlp, client: &Client, problems: &mut Problems) -> Option<Self> {
        let host = problems.check(&settings.host.at, Host::from_config(client, &settings.host))?;
        let content_type =
            if settings.use_http { "application/x-protobuf" } else { "application/grpc" };
        let mut headers = HeaderMap::from_iter([
            (header::CONTENT_TYPE, HeaderValue::from_static(content_type)),
            (header::USER_AGENT, headers::USER_AGENT),
        ]);
        if !settings.use_http {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
        }
        for (name, value) in &settings.headers.0 {
            let name = problems.check(&settings.at.key("headers"), HeaderName::try_from(name))?;
            headers.insert(name, value.clone());
        }
        Some(Self { host: Balancer::new([host]), uses_http: settings.use_http, headers })
    }

    pub async fn push(&self, signal: Signal, message: Vec<u8>) -> Result<(), Refusal> {
        let exchange = tokio::time::timeout(TIMEOUT, self.exchange(signal, message)).await;
        exchange.unwrap_or_else(|_| Err(passing("it did not answer in time")))
    }

    async fn exchange(&self, signal: Signal, mut message: Vec<u8>) -> Result<(), Refusal> {
        let path = PathAndQuery::from_static(match (signal, self.uses_http) {
            (Signal::Traces, true) => "/v1/traces",
            (Signal::Metrics, true) => "/v1/metrics",
            (Signal::Traces, false) => {
                "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
            }
            (Signal::Metrics, false) => {
                "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export"
            }
        });
        if !self.uses_http {
            // gRPC's frame: a flag that says "not compressed", and the length.
            message = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        }
        let request = Request { headers: self.headers.clone(), ..Request::new(Method::POST, path) };
        let deadline = Instant::now() + TIMEOUT;
        let mut body = Bytes::from(message).into();
        let sent = self.host.send(&request, &mut body, Redirects::PassOn, deadline);
        let reply = sent.await.map_err(passing)?;
        if !reply.status.is_success() {
            let is_passing = PASSING_STATUSES.contains(&reply.status.as_u16());
            return Err(Refusal { cause: format!("it answered {}", reply.status), is_passing });
        }
        let body = Limited::new(reply.body, MAX_REPLY_BYTES).collect().await.map_err(passing)?;
        if self.uses_http {
            return Ok(());
        }
        // A reply with no message has its status among the headers.
        let status = body.trailers().unwrap_or(&reply.headers).get("grpc-status");
        match status.and_then(|code| code.to_str().ok()).unwrap_or("none") {
            "0" => Ok(()),
            code => Err(Refusal {
                cause: format!("it answered with gRPC status {code}"),
                is_passing: PASSING_GRPC_CODES.contains(&code),
            }),
        }
    }
}

fn passing(cause: impl ToString) -> Refusal {
    Refusal { cause: cause.to_string(), is_passing: true }
}
