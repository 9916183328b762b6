//! `security/cors`: tells browsers which other sites' pages may read a reply.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, StatusCode};

use crate::config::{self, Located, Problems};
use crate::message::{Fault, Request, Response, headers};
use crate::telemetry::log::OneLine;

const ASKS_PRIVATE_NETWORK: HeaderName =
    HeaderName::from_static("access-control-request-private-network");
const ALLOW_PRIVATE_NETWORK: HeaderName =
    HeaderName::from_static("access-control-allow-private-network");
const TRUE: HeaderValue = HeaderValue::from_static("true");
const ANY: &str = "*";

pub struct Cors {
    /// For each list, `None` allows all.
    origins: Option<Vec<OriginPattern>>,
    methods: Option<Vec<Method>>,
    request_headers: Option<Vec<String>>,
    exposed: Option<HeaderValue>,
    max_age: Option<HeaderValue>,
    allows_credentials: bool,
    allows_private_network: bool,
    /// `None` passes preflights on.
    preflight_status: Option<StatusCode>,
    explains: bool,
}

/// What the reply to one request is to say. It is decided before plugins can change the request.
pub struct Grant<'a> {
    cors: &'a Cors,
    /// `None` grants nothing.
    origin: Option<HeaderValue>,
    /// What a preflight asked for and gets.
    preflight: Option<Vec<(HeaderName, HeaderValue)>>,
}

impl Cors {
    pub fn new(settings: &config::Cors, problems: &mut Problems) -> Self {
        let config::Cors { allow_origins, allow_methods, allow_headers, at, .. } = settings;
        let origins = allow_origins.iter().map(|it| OriginPattern::new(it, problems)).collect();
        let methods = match &allow_methods[..] {
            [] => vec![Method::GET, Method::POST, Method::HEAD],
            methods => methods.to_vec(),
        };
        let exposed = HeaderValue::try_from(settings.expose_headers.join(", "));
        let status = match settings.options_success_status {
            0 => Some(StatusCode::NO_CONTENT),
            code @ 200..300 => StatusCode::from_u16(code).ok(),
            _ => problems.refuse(&at.key("options_success_status"), "must be from 200 to 299"),
        };
        let any_origin = allow_origins.is_empty() || allow_origins.iter().any(|it| **it == ANY);
        let any_header = allow_headers.is_empty() || allow_headers.iter().any(|it| it == ANY);
        let names = allow_headers.iter().flat_map(|it| it.split(',')).map(|it| it.trim().into());
        Self {
            origins: (!any_origin).then_some(origins),
            methods: methods.iter().all(|method| method != ANY).then_some(methods),
            request_headers: (!any_header).then(|| names.collect()),
            exposed: problems.check(&at.key("expose_headers"), exposed).filter(|it| !it.is_empty()),
            max_age: Some(settings.max_age.0.as_secs()).filter(|it| *it > 0).map(Into::into),
            allows_credentials: settings.allow_credentials,
            allows_private_network: settings.allow_private_network,
            preflight_status: status.filter(|_| !settings.options_passthrough),
            explains: settings.debug,
        }
    }

    /// The method that a preflight asks about; `None` for any other request.
    pub fn preflight_method(request: &Request) -> Option<&HeaderValue> {
        (request.method == Method::OPTIONS)
            .then(|| request.headers.get(header::ACCESS_CONTROL_REQUEST_METHOD))?
    }

    pub fn judge(&self, request: &Request) -> Grant<'_> {
        let asked = Self::preflight_method(request);
        let origin = request.headers.get(header::ORIGIN).filter(|origin| {
            let objection = self.objection(origin, asked, request);
            if let Some(part) = objection.filter(|_| self.explains) {
                let (origin, path) = (String::from_utf8_lossy(origin.as_bytes()), request.path());
                tracing::info!("CORS does not allow the {part}: {} on {path}", OneLine(origin));
            }
            objection.is_none()
        });
        let shown = |origin: &HeaderValue| match self.origins {
            Some(_) => origin.clone(),
            None => const { HeaderValue::from_static(ANY) },
        };
        let preflight = asked.map(|method| self.echo(method, &request.headers));
        Grant { cors: self, origin: origin.map(shown), preflight }
    }

    /// Browsers let any page open a WebSocket, cookies and all, so here the gateway must refuse.
    pub fn admit_socket(&self, request: &Request) -> Result<(), Fault> {
        let host = request.client.as_ref().and_then(|client| client.host.as_ref());
        let is_own = |origin: &HeaderValue| {
            let authority = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
            authority.zip(host).is_some_and(|((_, authority), host)| host == authority)
        };
        match request.headers.get_all(header::ORIGIN).iter().all(|it| self.knows(it) || is_own(it))
        {
            true => Ok(()),
            false => Err(Fault::refused(StatusCode::FORBIDDEN, "this origin is not allowed")),
        }
    }

    fn knows(&self, origin: &HeaderValue) -> bool {
        allows(&self.origins, |pattern| pattern.matches(origin.as_bytes()))
    }

    fn objection(
        &self,
        origin: &HeaderValue,
        asked: Option<&HeaderValue>,
        request: &Request,
    ) -> Option<&'static str> {
        let method = asked.map_or(request.method.as_str().as_bytes(), HeaderValue::as_bytes);
        let is_method = |known: &Method| known.as_str().as_bytes().eq_ignore_ascii_case(method);
        let allows_headers = || {
            let lists = request.headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS);
            let mut names = lists.iter().flat_map(headers::tokens);
            lists.iter().all(|list| list.to_str().is_ok())
                && names
                    .all(|name| allows(&self.request_headers, |it| it.eq_ignore_ascii_case(name)))
        };
        if !self.knows(origin) {
            Some("origin")
        } else if !allows(&self.methods, is_method) && !is_method(&Method::OPTIONS) {
            Some("method")
        } else {
            (asked.is_some() && !allows_headers()).then_some("headers")
        }
    }

    fn echo(&self, method: &HeaderValue, asked: &HeaderMap) -> Vec<(HeaderName, HeaderValue)> {
        let mut echo = vec![(header::ACCESS_CONTROL_ALLOW_METHODS, method.clone())];
        let lists = asked.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS).iter();
        let lists = lists.filter(|list| !list.is_empty());
        echo.extend(lists.map(|list| (header::ACCESS_CONTROL_ALLOW_HEADERS, list.clone())));
        echo.extend(self.max_age.clone().map(|age| (header::ACCESS_CONTROL_MAX_AGE, age)));
        if self.allows_private_network && asked.get(ASKS_PRIVATE_NETWORK) == Some(&TRUE) {
            echo.push((ALLOW_PRIVATE_NETWORK, TRUE));
        }
        echo
    }
}

impl Grant<'_> {
    /// The reply to a preflight that goes no further.
    pub fn answer(&self) -> Option<Response> {
        self.preflight.as_ref().and(self.cors.preflight_status).map(Response::empty)
    }

    /// A backend's own CORS headers go, even where the gateway grants nothing.
    pub fn write(self, out: &mut HeaderMap) {
        let is_cors = |name: &&HeaderName| name.as_str().starts_with("access-control-");
        while let Some(name) = out.keys().find(is_cors).cloned() {
            out.remove(name);
        }
        self.write_vary(out);
        let Some(origin) = self.origin else { return };
        out.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        if self.cors.allows_credentials {
            out.insert(header::ACCESS_CONTROL_ALLOW_CREDENTIALS, TRUE);
        }
        match self.preflight {
            Some(echo) => out.extend(echo),
            None => out.extend(
                self.cors.exposed.clone().map(|it| (header::ACCESS_CONTROL_EXPOSE_HEADERS, it)),
            ),
        }
    }

    fn write_vary(&self, out: &mut HeaderMap) {
        let mut listed = out.get_all(header::VARY).iter().flat_map(headers::tokens);
        let vary = match self.preflight {
            None if listed.any(|name| name.eq_ignore_ascii_case("origin")) => return,
            None => "Origin",
            Some(_) if self.cors.allows_private_network => {
                "Origin, Access-Control-Request-Method, Access-Control-Request-Headers, \
                 Access-Control-Request-Private-Network"
            }
            Some(_) => "Origin, Access-Control-Request-Method, Access-Control-Request-Headers",
        };
        drop(listed);
        out.append(header::VARY, HeaderValue::from_static(vary));
    }
}

fn allows<T>(list: &Option<Vec<T>>, matches: impl FnMut(&T) -> bool) -> bool {
    list.as_ref().is_none_or(|list| list.iter().any(matches))
}

struct OriginPattern {
    start: String,
    /// What follows the `*`, if there is one.
    end: Option<String>,
}

impl OriginPattern {
    fn new(text: &Located<String>, problems: &mut Problems) -> Self {
        let (start, end) = text.split_once(ANY).map_or((&***text, None), |(a, b)| (a, Some(b)));
        if end.is_some_and(|end| end.contains(ANY)) {
            problems.error(&text.at, "an origin can have only one `*`");
        } else if text.ends_with('/') {
            problems.warn(&text.at, "matches nothing, since an origin does not end in `/`");
        }
        Self { start: start.into(), end: end.map(Into::into) }
    }

    fn matches(&self, origin: &[u8]) -> bool {
        let Some((start, rest)) = origin.split_at_checked(self.start.len()) else { return false };
        start.eq_ignore_ascii_case(self.start.as_bytes())
            && self.end.as_ref().map_or(rest.is_empty(), |end| {
                rest[rest.len().saturating_sub(end.len())..].eq_ignore_ascii_case(end.as_bytes())
            })
    }
}
