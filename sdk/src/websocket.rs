use serde::Serialize;

use crate::message::{Pairs, lookup, payload_methods};
use crate::{Error, Result, host};

/// One client's WebSocket connection. What a hook sends takes effect when it returns `Ok`.
/// In `on_socket_close` the client has gone, so only what is published goes anywhere.
///
/// ```
/// # use weir_sdk::{Envelope, Filter, Result, Socket, testing::*};
/// fn on_client_message(socket: &mut Socket, envelope: &mut Envelope) -> Result {
///     let Some(team) = socket.attribute("team") else { return socket.close(1008, "no team") };
///     envelope.discard();
///     socket.publish(&Filter::everyone().with_session("team", &team), envelope.body())
/// }
/// # let mut socket = FakeSocket::new("/chat").with_attribute("team", "red");
/// # let mut envelope = FakeEnvelope::from_client(&socket, "hi");
/// # on_client_message(&mut socket, &mut envelope).unwrap();
/// # assert_eq!(socket.published()[0].1, b"hi");
/// ```
pub struct Socket {
    pub(crate) raw: host::Lent<host::websocket::Socket>,
}

impl Socket {
    /// The `uuid` of its session.
    pub fn id(&self) -> String {
        self.raw.id()
    }

    /// The path that the client connected to.
    pub fn url(&self) -> String {
        self.raw.url()
    }

    /// One attribute. Attributes travel in the `session` of envelopes, and filters match them.
    pub fn attribute(&self, name: &str) -> Option<String> {
        self.raw.attribute(name)
    }

    /// All attributes, as names and values.
    pub fn attributes(&self) -> Vec<(String, String)> {
        self.raw.attributes()
    }

    /// Sets any attribute but `uuid`.
    pub fn set_attribute(&mut self, name: &str, value: &str) -> Result {
        self.raw.set_attribute(name, value).map_err(Error::from_host)
    }

    /// Removes any attribute but `uuid`.
    pub fn remove_attribute(&mut self, name: &str) -> Result {
        self.raw.remove_attribute(name).map_err(Error::from_host)
    }

    /// Sends a message to this client.
    pub fn send(&mut self, body: impl AsRef<[u8]>) -> Result {
        self.raw.send(body.as_ref()).map_err(Error::from_host)
    }

    /// Sends JSON to this client.
    pub fn send_json(&mut self, value: &impl Serialize) -> Result {
        self.send(serde_json::to_vec(value)?)
    }

    /// Sends a message to the endpoint's clients that match `filter`, this one included. It does
    /// not reach the clients of other replicas.
    pub fn publish(&mut self, filter: &Filter, body: impl AsRef<[u8]>) -> Result {
        self.raw
            .publish(filter.url.as_deref(), &filter.session, body.as_ref())
            .map_err(Error::from_host)
    }

    /// Sends JSON to the endpoint's clients that match `filter`.
    pub fn publish_json(&mut self, filter: &Filter, value: &impl Serialize) -> Result {
        self.publish(filter, serde_json::to_vec(value)?)
    }

    /// Closes the connection. The message in hand is not forwarded. The code is in 1000–1003,
    /// 1007–1014 or 3000–4999, and the reason has up to 123 bytes.
    pub fn close(&mut self, code: u16, reason: &str) -> Result {
        self.raw.close(code, reason).map_err(Error::from_host)
    }
}

/// Chooses clients. One matches if it meets every condition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Filter {
    pub(crate) url: Option<String>,
    pub(crate) session: Pairs,
}

impl Filter {
    /// Every client of the endpoint.
    pub fn everyone() -> Self {
        Self { url: None, session: Vec::new() }
    }

    /// The client with this [`Socket::id`].
    pub fn client(id: &str) -> Self {
        Self::everyone().with_session("uuid", id)
    }

    /// Only clients that connected to this path.
    #[must_use]
    pub fn with_url(self, url: &str) -> Self {
        Self { url: Some(url.to_owned()), ..self }
    }

    /// Only clients whose attribute `name` has this value.
    #[must_use]
    pub fn with_session(mut self, name: &str, value: &str) -> Self {
        self.session.retain(|(key, _)| key != name);
        self.session.push((name.to_owned(), value.to_owned()));
        self
    }
}

/// What a client sent with `create-session`. The session opens unless a hook refuses it.
///
/// The gateway puts the username in the socket's `Username` attribute, and takes a hook's consent
/// as proof of it. A hook that does not check the credentials must remove that attribute.
pub struct Credentials {
    pub(crate) raw: host::Lent<host::websocket::Credentials>,
}

impl Credentials {
    /// The message's `client_id`.
    pub fn client_id(&self) -> Option<String> {
        self.raw.client_id()
    }

    /// The message's `client_name`.
    pub fn client_name(&self) -> Option<String> {
        self.raw.client_name()
    }

    /// The message's `username`.
    pub fn username(&self) -> Option<String> {
        self.raw.username()
    }

    /// The message's `secret`.
    pub fn secret(&self) -> Option<String> {
        self.raw.secret()
    }

    /// The client gets status 403 and is closed. The reason goes to the log only.
    pub fn refuse(&mut self, reason: &str) {
        self.raw.refuse(reason);
    }
}

/// A WebSocket message. It goes on unless a hook discards it.
///
/// From a client, its URL and session name the sender, and are read-only.
/// From the backend, they choose the recipients.
pub struct Envelope {
    pub(crate) raw: host::Lent<host::websocket::Envelope>,
}

impl Envelope {
    payload_methods!();

    /// The sender's path, or the path that recipients must have connected to.
    pub fn url(&self) -> Option<String> {
        self.raw.url()
    }

    /// The sender's attributes, or those that recipients must have.
    pub fn session(&self) -> Vec<(String, String)> {
        self.raw.session()
    }

    /// One value of [`session`](Self::session).
    pub fn session_value(&self, name: &str) -> Option<String> {
        lookup(&self.session(), name)
    }

    /// The URL and session together, to narrow and hand to [`set_filter`](Self::set_filter).
    pub fn filter(&self) -> Filter {
        Filter { url: self.url(), session: self.session() }
    }

    /// Chooses the recipients of a backend's message. Fails on a client's.
    pub fn set_filter(&mut self, filter: &Filter) -> Result {
        // The session first: only it can be over a limit, and a failure must change nothing.
        self.raw.set_session(&filter.session).map_err(Error::from_host)?;
        self.raw.set_url(filter.url.as_deref()).map_err(Error::from_host)
    }

    /// The message goes no further, and later plugins do not see it.
    pub fn discard(&mut self) {
        self.raw.discard();
    }
}
