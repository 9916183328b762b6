use std::net::IpAddr;

use http::{Method, StatusCode};
use serde::{Serialize, de::DeserializeOwned};

use crate::message::{http_message_methods, parse_json, to_fields};
use crate::{Error, Result, host};

/// An HTTP request or a WebSocket handshake.
///
/// On the root or an endpoint, it is the request as the client sent it, and what a plugin adds
/// reaches the backends whatever `input_headers` and `input_query_strings` say. On a backend, it
/// is the request as that backend will get it.
///
/// ```
/// # use weir_sdk::{Request, Result, StatusCode, json, testing::FakeRequest};
/// fn on_request(request: &mut Request) -> Result {
///     match request.query_param("version").as_deref() {
///         Some("2") => request.set_path(&format!("/v2{}", request.path())),
///         _ => request.respond_json(StatusCode::GONE, &json!({"error": "use version 2"})),
///     }
/// }
/// # let mut request = FakeRequest::get("/users?version=2");
/// # on_request(&mut request).unwrap();
/// # assert_eq!(request.path(), "/v2/users");
/// ```
pub struct Request {
    pub(crate) raw: host::Lent<host::http::Request>,
}

impl Request {
    /// The method.
    pub fn method(&self) -> Method {
        self.raw.method().parse().expect("the gateway holds only valid methods")
    }

    /// Replaces the method with any but `CONNECT`.
    pub fn set_method(&mut self, method: Method) -> Result {
        self.raw.set_method(method.as_str()).map_err(Error::from_host)
    }

    /// The path, percent-encoded.
    pub fn path(&self) -> String {
        self.raw.path()
    }

    /// Replaces the path that backends are called with. It must be percent-encoded, start with
    /// one `/`, and have no `.` or `..` segment, query or fragment.
    pub fn set_path(&mut self, path: &str) -> Result {
        self.raw.set_path(path).map_err(Error::from_host)
    }

    /// The query, percent-encoded, without its `?`.
    pub fn query(&self) -> String {
        self.raw.query()
    }

    /// Replaces the query. It must be percent-encoded.
    pub fn set_query(&mut self, query: &str) -> Result {
        self.raw.set_query(query).map_err(Error::from_host)
    }

    /// The first value of a query parameter, decoded.
    pub fn query_param(&self, name: &str) -> Option<String> {
        let query = self.query();
        form_urlencoded::parse(query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned())
    }

    /// Replaces every value of a query parameter, encoding it. Other parameters keep their bytes.
    pub fn set_query_param(&mut self, name: &str, value: &str) -> Result {
        let others = self.query_without(name);
        self.set_query(
            &form_urlencoded::Serializer::for_suffix(others, 0).append_pair(name, value).finish(),
        )
    }

    /// Removes every value of a query parameter.
    pub fn remove_query_param(&mut self, name: &str) -> Result {
        self.set_query(&self.query_without(name))
    }

    fn query_without(&self, name: &str) -> String {
        let is_other =
            |pair: &&str| form_urlencoded::parse(pair.as_bytes()).any(|(key, _)| key != name);
        self.query().split('&').filter(is_other).collect::<Vec<_>>().join("&")
    }

    /// A placeholder of the route, decoded: `param("id")` for `/users/{id}`.
    pub fn param(&self, name: &str) -> Option<String> {
        self.raw.param(name)
    }

    /// All placeholders of the route, as names and values.
    pub fn params(&self) -> Vec<(String, String)> {
        self.raw.params()
    }

    /// Sets a placeholder, for a backend's `url_pattern`.
    pub fn set_param(&mut self, name: &str, value: &str) -> Result {
        self.raw.set_param(name, value).map_err(Error::from_host)
    }

    http_message_methods!();

    /// The client's IP address. A queued message has none.
    pub fn client_address(&self) -> Option<IpAddr> {
        self.raw.client_address()?.parse().ok()
    }

    /// The claims of the token that the gateway validated, if it validated one.
    pub fn claims<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        self.raw.claims().map(|json| parse_json(json.as_bytes())).transpose()
    }

    /// In a chain, the shaped reply of an earlier step, counted from 0.
    pub fn earlier_reply<T: DeserializeOwned>(&self, step: u32) -> Result<Option<T>> {
        self.raw.earlier_reply(step).map(|json| parse_json(json.as_bytes())).transpose()
    }

    /// Whether it asks a WebSocket endpoint for a socket. The route decides this, not the client.
    pub fn is_handshake(&self) -> bool {
        self.raw.is_handshake()
    }

    /// Whether it is a handshake after which the client must open a session, and so pass the
    /// session hooks, before it sends or receives anything.
    pub fn expects_session(&self) -> bool {
        self.raw.expects_session()
    }

    /// Answers now: later request hooks and the backends are not called.
    /// On a handshake, this refuses the socket. Headers that the gateway writes are left out, and
    /// the status is from 200 to 599.
    pub fn respond(&mut self, response: http::Response<impl AsRef<[u8]>>) -> Result {
        let headers = to_fields(response.headers());
        self.raw
            .respond(response.status().as_u16(), &headers, response.body().as_ref())
            .map_err(Error::from_host)
    }

    /// Answers now, as [`respond`](Self::respond) does, with a JSON body.
    pub fn respond_json(&mut self, status: StatusCode, body: &impl Serialize) -> Result {
        let response =
            http::Response::builder().status(status).header("content-type", "application/json");
        self.respond(response.body(serde_json::to_vec(body)?)?)
    }
}
