//! One host of a backend, and one exchange with it.

use std::net::IpAddr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, Uri, header};
use http_body::Body as _;
use url::{Position, Url};

use super::connection::ReplyBody;
use super::pool::{Connection, Pool};
use super::{Client, Redirects, origin_of};
use crate::config;
use crate::message::url::{decode_bytes, encode_literal};
use crate::message::{Body, Fault, Request, Response, Side, StreamLimits, headers};
use crate::net::Origin;

const MAX_REDIRECTS: usize = 10;

pub struct Host {
    pool: Arc<Pool>,
    host_header: HeaderValue,
    /// Goes before every path.
    prefix: String,
    authorization: Option<HeaderValue>,
}

impl Host {
    pub fn new(client: &Client, origin: Origin, speaks_h2: bool) -> Self {
        let host_header =
            HeaderValue::try_from(origin.to_string()).expect("an origin is printable ASCII");
        Self {
            pool: client.pool(origin, speaks_h2),
            host_header,
            prefix: String::new(),
            authorization: None,
        }
    }

    pub fn from_config(client: &Client, host: &config::Host) -> Result<Self, String> {
        Self::at(client, host, Vec::new())
    }

    /// With `addresses`, its name is not looked up.
    pub fn at(
        client: &Client,
        host: &config::Host,
        addresses: Vec<IpAddr>,
    ) -> Result<Self, String> {
        if !matches!(host.scheme.as_str(), "http" | "https" | "h2c") {
            return Err(format!(
                "{}:// cannot be called here; use http://, https:// or h2c://",
                host.scheme
            ));
        }
        if host.path.contains(['?', '#']) {
            return Err("a host cannot have a query or a fragment".into());
        }
        let origin = Origin { addresses, ..Origin::new(&host.authority, host.scheme == "https")? };
        let basic = |credentials: &String| {
            let mut value = HeaderValue::try_from(format!(
                "Basic {}",
                STANDARD.encode(decode_bytes(credentials))
            ))
            .ok()?;
            value.set_sensitive(true);
            Some(value)
        };
        Ok(Self {
            prefix: encode_literal(host.path.trim_end_matches('/')).into_owned(),
            authorization: host.credentials.as_ref().and_then(basic),
            ..Self::new(client, origin, host.scheme == "h2c")
        })
    }

    pub fn origin(&self) -> &Origin {
        &self.pool.origin
    }

    /// Nothing has been sent if this fails.
    pub(super) async fn connect_for(
        &self,
        request: &Request,
        body: &Body,
    ) -> Result<Connection, Fault> {
        // An idempotent request is promised not to fail on a stale connection, and a stream cannot be sent again.
        let needs_fresh = request.method.is_idempotent() && body.as_whole().is_none();
        match self.pool.reuse(!needs_fresh) {
            Some(connection) => Ok(connection),
            None => Box::pin(self.pool.connect()).await,
        }
    }

    pub(super) async fn send(
        &self,
        connection: Connection,
        request: &Request,
        body: Body,
        redirects: Redirects,
    ) -> Result<Response, Fault> {
        let copy = body.as_whole().cloned();
        let response = self.send_with_retry(connection, request, &self.prefix, body).await?;
        match redirects {
            Redirects::Follow if response.status.is_redirection() => {
                Box::pin(self.follow(response, request, copy)).await
            }
            _ => Ok(response),
        }
    }

    /// A reused connection may have been closed by the backend just as the request left.
    async fn send_with_retry(
        &self,
        connection: Connection,
        request: &Request,
        prefix: &str,
        body: Body,
    ) -> Result<Response, Fault> {
        let (Connection::Http1 { is_reused, .. } | Connection::Http2 { is_reused, .. }) =
            connection;
        let spare =
            body.as_whole().filter(|_| is_reused && request.method.is_idempotent()).cloned();
        match (self.exchange(connection, request, prefix, body).await, spare) {
            (Err(Fault::Unreachable(_)), Some(body)) => {
                Box::pin(async {
                    self.exchange(self.pool.connect().await?, request, prefix, body.into()).await
                })
                .await
            }
            (result, _) => result,
        }
    }

    async fn exchange(
        &self,
        connection: Connection,
        request: &Request,
        prefix: &str,
        body: Body,
    ) -> Result<Response, Fault> {
        let settings = &self.pool.settings;
        let limits = StreamLimits {
            side: Side::Backend,
            stall: settings.stalled_body_timeout,
            deadline: None,
            max_payload: None,
        };
        let wire =
            self.to_wire(request, prefix, body, matches!(connection, Connection::Http2 { .. }))?;
        let (head, body) = match connection {
            Connection::Http1 { mut connection, .. } => {
                let (head, body) = self.await_head(connection.send(wire)).await?.into_parts();
                let (first, rest) = ReplyBody::new(body, connection, self.pool.clone());
                (head, limits.apply(first, rest)?)
            }
            Connection::Http2 { mut sender, .. } => {
                let (head, body) = self.await_head(sender.send_request(wire)).await?.into_parts();
                (head, limits.apply(Bytes::new(), body)?)
            }
        };
        if head.status.is_informational() {
            return Err(Fault::BadReply("a protocol switch that was not asked for".into()));
        }
        let mut response = Response { status: head.status, headers: head.headers, body };
        if response.body.size_hint().exact().is_none() {
            // Beside `Transfer-Encoding` it says nothing about the body.
            response.headers.remove(header::CONTENT_LENGTH);
        }
        headers::remove_hop_by_hop(&mut response.headers);
        Ok(response)
    }

    async fn await_head<T>(
        &self,
        head: impl Future<Output = hyper::Result<T>>,
    ) -> Result<T, Fault> {
        let limit = self.pool.settings.response_header_timeout;
        let head = match limit.is_zero() {
            true => head.await,
            false => {
                Box::pin(tokio::time::timeout(limit, head)).await.map_err(|_| Fault::Timeout)?
            }
        };
        head.map_err(|error| match error.is_parse() {
            true => Fault::BadReply(format!("a malformed reply: {error}")),
            false => Fault::unreachable(&error),
        })
    }

    fn to_wire(
        &self,
        request: &Request,
        prefix: &str,
        body: Body,
        is_h2: bool,
    ) -> Result<http::Request<Body>, Fault> {
        let length = body.size_hint().exact();
        let mut wire = http::Request::new(body);
        *wire.method_mut() = request.method.clone();
        *wire.uri_mut() = match (is_h2, prefix) {
            (false, "") => Ok(Uri::from(request.target.clone())),
            (false, _) => format!("{prefix}{}", request.target).parse(),
            (true, _) => format!("{}{prefix}{}", self.base_url(), request.target).parse(),
        }
        .map_err(|error| {
            Fault::bad_request(format!("the backend's URL would be invalid: {error}"))
        })?;

        let fields = wire.headers_mut();
        fields.reserve(request.headers.len() + 2);
        if !is_h2 {
            fields.append(header::HOST, self.host_header.clone());
        }
        for (name, value) in &request.headers {
            fields.append(name, value.clone());
        }
        if let Some(authorization) = &self.authorization {
            fields.entry(header::AUTHORIZATION).or_insert_with(|| authorization.clone());
        }
        // hyper sends no length for an empty body, and no body of unknown length with a GET.
        match length {
            Some(0) if matches!(request.method, Method::POST | Method::PUT | Method::PATCH) => {
                fields.insert(header::CONTENT_LENGTH, HeaderValue::from_static("0"));
            }
            None if !is_h2 => {
                drop(fields.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked")))
            }
            _ => {}
        }
        Ok(wire)
    }

    fn base_url(&self) -> String {
        format!("http{}://{}", if self.origin().is_secure { "s" } else { "" }, self.origin())
    }

    /// A redirect that leaves the origin, or needs a body that has streamed away, is returned as it is.
    async fn follow(
        &self,
        mut response: Response,
        first: &Request,
        mut body: Option<Bytes>,
    ) -> Result<Response, Fault> {
        let mut request = first.without_body();
        let mut url =
            Url::parse(&format!("{}{}{}", self.base_url(), self.prefix, request.target)).ok();
        for _ in 0..MAX_REDIRECTS {
            match response.status {
                StatusCode::MOVED_PERMANENTLY | StatusCode::FOUND | StatusCode::SEE_OTHER => {
                    request.method =
                        if request.method == Method::HEAD { Method::HEAD } else { Method::GET };
                    request.headers.remove(header::CONTENT_TYPE);
                    body = Some(Bytes::new());
                }
                StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => {}
                _ => break,
            }
            let location =
                response.headers.get(header::LOCATION).and_then(|value| value.to_str().ok());
            url = (url.zip(location).and_then(|(url, location)| url.join(location).ok())).filter(
                |url| origin_of(url).is_ok_and(|origin| origin.is_named_like(self.origin())),
            );
            let target = url
                .as_ref()
                .and_then(|url| url[Position::BeforePath..Position::AfterQuery].parse().ok());
            let Some((target, body)) = target.zip(body.clone().map(Body::from)) else { break };
            request.target = target;
            response = self
                .send_with_retry(self.connect_for(&request, &body).await?, &request, "", body)
                .await?;
        }
        Ok(response)
    }
}
