//! `qos/http-cache`: a shared cache in front of one backend, which never hands one user's reply to another.

mod directives;
mod entry;
mod recording;
mod shelf;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use crate::config;
use crate::message::{Fault, Request, Response};
use crate::setup::Setup;
use crate::shared::Limits;
use directives::Directives;
use entry::{Entry, Moment};
use shelf::{Capacity, Shelf};

const DEFAULT_CAPACITY: Capacity = Capacity { items: 10_000, bytes: 64 << 20 };
/// With a stale reply to fall back on, the backend gets this share of the time that is left.
const PATIENCE: f64 = 0.9;

pub struct Cache {
    shelf: Arc<Mutex<Shelf>>,
    capacity: Capacity,
    max_body_bytes: usize,
    /// Stands for all but the path that decides a reply: the hosts, and who the gateway is to them.
    source: u64,
    /// A decoded backend keeps where a redirect led, and a `no-op` one the redirect.
    passes_through: bool,
    /// They hold a token or its claims, and the backend may not think to name them in `Vary`.
    user_headers: Vec<HeaderName>,
}

impl Cache {
    pub fn new(
        backend: &config::Backend,
        label: &str,
        user_headers: Vec<HeaderName>,
        limits: Limits,
        setup: &mut Setup,
    ) -> Option<Self> {
        let settings = backend.extra_config.cache.as_ref()?;
        if let Some(method) =
            backend.method.as_ref().filter(|it| !is_cached(it) && !settings.shared)
        {
            setup.problems.warn(&settings.at, format!("has no effect: a {method} is never cached"));
        }
        let or = |chosen, default| if chosen == 0 { default } else { chosen };
        let capacity = Capacity {
            items: or(settings.max_items, DEFAULT_CAPACITY.items),
            bytes: or(settings.max_size.0, DEFAULT_CAPACITY.bytes),
        };
        let mut source = DefaultHasher::new();
        backend.host.iter().for_each(|host| host.expose().hash(&mut source));
        if let Some(credentials) = backend.extra_config.client_credentials.as_ref() {
            credentials.identity().hash(&mut source);
        }
        Some(Self {
            shelf: setup.keep(if settings.shared { "" } else { label }, &(), Mutex::default),
            capacity,
            max_body_bytes: limits.max_body_bytes.min(capacity.bytes),
            source: source.finish(),
            passes_through: *backend.encoding == config::Encoding::NoOp,
            user_headers,
        })
    }

    /// A reply that needs no call.
    pub fn answer(&self, request: &Request) -> Option<Response> {
        let (key, asked) = self.key_for(request)?;
        let now = Instant::now();
        let entry = self.shelf.lock().get(&key, &request.headers);
        match entry.filter(|entry| entry.is_fresh(&asked, now)) {
            Some(entry) => Some(entry.response(now)),
            None => asked.only_if_cached.then(|| Response::empty(StatusCode::GATEWAY_TIMEOUT)),
        }
    }

    /// Calls the backend through `send`, which adds the headers that it is given, and keeps what it may.
    pub async fn fetch<Sent: Future<Output = Result<Response, Fault>>>(
        &self,
        request: &Request,
        deadline: Instant,
        send: impl FnOnce(HeaderMap) -> Sent,
    ) -> Result<Response, Fault> {
        let Some((key, asked)) = self.key_for(request) else {
            let result = send(HeaderMap::new()).await;
            if !request.method.is_safe() {
                self.forget(request);
            }
            return result;
        };
        let now = Instant::now();
        let stale = self.shelf.lock().get(&key, &request.headers);
        // A 304 to the client's own condition is the client's to get.
        let to_confirm = stale.as_ref().filter(|_| !entry::is_conditional(&request.headers));
        let sent = send(to_confirm.iter().flat_map(|entry| entry.conditions()).collect());
        let mut response = match stale.as_ref().filter(|entry| entry.covers_errors(&asked, now)) {
            None => sent.await?,
            Some(stand_in) => {
                match timeout_at(now + (deadline - now).mul_f64(PATIENCE), sent).await {
                    Ok(Ok(response)) if !response.status.is_server_error() => response,
                    _ => return Ok(stand_in.response(Instant::now())),
                }
            }
        };
        if let Some(entry) = to_confirm.filter(|_| response.status == StatusCode::NOT_MODIFIED) {
            response = entry.confirmed(response.headers);
        }
        Ok(self.keep(key, request, response))
    }

    fn keep(&self, key: String, request: &Request, mut response: Response) -> Response {
        match Entry::new(&request.headers, response.status, &response.headers, Moment::now()) {
            Some(mut entry) => {
                let (shelf, capacity) = (self.shelf.clone(), self.capacity);
                response.body =
                    recording::record(response.body, self.max_body_bytes, move |body| {
                        entry.body = body;
                        shelf.lock().insert(key, entry, capacity);
                    });
            }
            None if response.status.is_success() => {
                self.shelf.lock().remove(&key, |_, outdated| outdated.suits(&request.headers));
            }
            None => {}
        }
        response
    }

    /// A write outdates what is kept of its URL.
    fn forget(&self, request: &Request) {
        for method in [Method::GET, Method::HEAD] {
            for passes_through in [false, true] {
                self.shelf.lock().remove(&self.key(&method, passes_through, request), |_, _| true);
            }
        }
    }

    /// `None` for a request that goes around the cache.
    fn key_for(&self, request: &Request) -> Option<(String, Directives)> {
        let asked = Directives::of(&request.headers);
        // The key says nothing of a body, which some backends read even with a GET.
        let is_plain = is_cached(&request.method)
            && !request.headers.contains_key(header::RANGE)
            && request.body.as_whole().is_some_and(|body| body.is_empty());
        (is_plain && !asked.no_store)
            .then(|| (self.key(&request.method, self.passes_through, request), asked))
    }

    fn key(&self, method: &Method, passes_through: bool, request: &Request) -> String {
        let mut key = format!("{method} {passes_through} {:x} {}", self.source, request.target);
        for name in &self.user_headers {
            for value in request.headers.get_all(name) {
                key += &format!("\n{name}: {}", value.as_bytes().escape_ascii());
            }
        }
        key
    }
}

fn is_cached(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD)
}
