//! Everything that one config serves over HTTP.

use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, header};
use http_body::Body as _;
use hyper::body::Incoming;
use tokio::time::Instant;

use super::errors::Errors;
use super::perimeter::{Perimeter, Stamps};
use super::proxies::{Proxies, Remote};
use super::routes::{Route, Routes, Target};
use super::server::Terms;
use super::witness::Witness;
use super::{TakeOver, Upgrader};
use crate::message::{Body, Fault, Request, Response, Side, StreamLimits, headers, url};
use crate::pipeline::Workshop;
use crate::shared::Limits;

const X_KRAKEND: HeaderName = HeaderName::from_static("x-krakend");
const VERSION: &str = concat!("Version ", env!("CARGO_PKG_VERSION"));

pub struct Site {
    pub routes: Routes,
    pub(super) terms: Terms,
    pub(super) errors: Errors,
    proxies: Proxies,
    perimeter: Option<Perimeter>,
    witness: Witness,
    version: HeaderValue,
    limits: Limits,
    body_limits: StreamLimits,
    read_timeout: Duration,
    inflates_requests: bool,
}

/// What the site learns of a request on the wire, and what it leaves for the connection.
struct Wire {
    body: Option<Incoming>,
    head_bytes: usize,
    asks_for_websocket: bool,
    take_over: Option<TakeOver>,
}

impl Site {
    pub fn new(routes: Routes, workshop: &mut Workshop) -> Self {
        let config = workshop.config;
        let router = &config.extra_config.router;
        Self {
            perimeter: Perimeter::new(config, &routes, &mut workshop.setup.problems),
            routes,
            terms: Terms::new(config, workshop.setup),
            errors: Errors::new(config),
            proxies: Proxies::new(router),
            witness: Witness::new(config, workshop.setup),
            version: HeaderValue::from_static(if router.hide_version_header {
                "Version undefined"
            } else {
                VERSION
            }),
            limits: workshop.shared.limits,
            body_limits: StreamLimits {
                side: Side::Client,
                stall: config.stalled_body_timeout,
                deadline: None,
                max_payload: Some(router.max_payload.0).filter(|limit| *limit > 0),
            },
            read_timeout: config.read_timeout,
            inflates_requests: router.decompress_gzip,
        }
    }

    pub(super) async fn serve(
        &self,
        incoming: http::Request<Incoming>,
        remote: &Remote,
    ) -> (Response, Option<TakeOver>) {
        let (mut request, mut wire) = self.receive(incoming, remote);
        let is_head = request.method == Method::HEAD;
        let route = self.routes.find(&request).map(|(route, params)| {
            request.params = params;
            route
        });
        let record = self.witness.begin(&mut request, route);

        let mut stamps = Stamps::default();
        let mut response = self
            .answer(&mut request, route, &mut wire, &mut stamps)
            .await
            .unwrap_or_else(|fault| self.errors.response(&fault));
        stamps.apply(&mut response);
        response.headers.insert(X_KRAKEND, self.version.clone());
        if is_head {
            leave_out_body(&mut response);
        }
        record.finish(&request, &mut response);
        (response, wire.take_over)
    }

    fn receive(&self, incoming: http::Request<Incoming>, remote: &Remote) -> (Request, Wire) {
        let (mut head, body) = incoming.into_parts();
        let client = self.proxies.identify(remote, &head.uri, &mut head.headers);
        let target = head.uri.into_parts().path_and_query.unwrap_or(PathAndQuery::from_static("/"));
        let line_bytes = |(name, value): (&HeaderName, &HeaderValue)| {
            name.as_str().len() + value.len() + ": \r\n".len()
        };
        let wire = Wire {
            body: Some(body).filter(|body| !body.is_end_stream()),
            head_bytes: target.as_str().len() + head.headers.iter().map(line_bytes).sum::<usize>(),
            asks_for_websocket: head.version == Version::HTTP_11
                && head.method == Method::GET
                && asks_for_websocket(&head.headers),
            take_over: None,
        };
        // First of all, so that `Connection` cannot name a header that a guard or plugin sets later.
        headers::remove_hop_by_hop(&mut head.headers);
        if head.version == Version::HTTP_2 {
            headers::join_cookies(&mut head.headers);
        }
        (
            Request {
                headers: head.headers,
                client: Some(client),
                ..Request::new(head.method, target)
            },
            wire,
        )
    }

    async fn answer<'a>(
        &'a self,
        request: &mut Request,
        route: Option<&'a Route>,
        wire: &mut Wire,
        stamps: &mut Stamps<'a>,
    ) -> Result<Response, Fault> {
        if let Some(perimeter) = &self.perimeter
            && let Some(answer) = perimeter.admit(request, route, &self.routes, stamps)?
        {
            return Ok(answer);
        }
        if wire.head_bytes > self.limits.max_header_bytes {
            return Err(self.terms.head_too_large());
        }
        if url::has_dot_segment(request.path()) {
            return Err(Fault::bad_request("a path cannot have a `.` or `..` segment"));
        }
        let Some(route) = route else {
            return Ok(self.routes.answer_unmatched(request, &self.errors));
        };
        if let Some(body) = wire.body.take() {
            let deadline =
                (!self.read_timeout.is_zero()).then(|| Instant::now() + self.read_timeout);
            request.body =
                StreamLimits { deadline, ..self.body_limits }.apply(Bytes::new(), body)?;
            if self.inflates_requests && request.headers.contains_key(header::CONTENT_ENCODING) {
                Box::pin(self.inflate(request)).await?;
            }
        }
        match &route.target {
            Target::Endpoint(endpoint) => Ok(endpoint.serve(request).await.response),
            Target::Socket(upgrader) => Box::pin(self.upgrade(&**upgrader, request, wire)).await,
            Target::BuiltIn(built_in) => Box::pin(built_in.serve(request)).await,
        }
    }

    async fn inflate(&self, request: &mut Request) -> Result<(), Fault> {
        let content = request
            .body
            .content(&request.headers, self.limits.max_body_bytes, Side::Client)
            .await?;
        request.body.replace(content, &mut request.headers);
        Ok(())
    }

    async fn upgrade(
        &self,
        upgrader: &dyn Upgrader,
        request: &mut Request,
        wire: &mut Wire,
    ) -> Result<Response, Fault> {
        let mut response;
        if wire.asks_for_websocket {
            (response, wire.take_over) = upgrader.handshake(request).await?;
        } else {
            response = self.errors.response(&Fault::refused(
                StatusCode::UPGRADE_REQUIRED,
                "this is a WebSocket endpoint",
            ));
        }
        if wire.take_over.is_some() || !wire.asks_for_websocket {
            response.headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
            response.headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
        }
        Ok(response)
    }
}

fn asks_for_websocket(headers: &HeaderMap) -> bool {
    let lists = |name, word: &str| {
        headers
            .get_all(name)
            .iter()
            .flat_map(headers::tokens)
            .any(|token| token.eq_ignore_ascii_case(word))
    };
    lists(header::UPGRADE, "websocket") && lists(header::CONNECTION, "upgrade")
}

fn leave_out_body(response: &mut Response) {
    let body: Body = std::mem::take(&mut response.body);
    if let Some(length) = body.size_hint().exact().filter(|length| *length > 0) {
        response.headers.insert(header::CONTENT_LENGTH, length.into());
    }
}
