//! Where a broker is, and how to connect to it.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_compat::Compat;
use futures_util::TryFutureExt;
use lapin::protocol::constants::REPLY_SUCCESS;
use lapin::uri::{AMQPAuthority, AMQPScheme, AMQPUri};
use lapin::{AsyncTcpStream, Channel, Connection, ConnectionProperties, ErrorKind};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::mended::Mended;
use super::runtime;
use crate::config::{self, Problems};
use crate::message::{Fault, url};
use crate::net::Origin;
use crate::telemetry::log::OneLine;
use crate::upstream::Client;

/// For connecting, and for declaring.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// A broker that is silent for twice this many seconds is taken for gone.
const DEFAULT_HEARTBEAT: u16 = 10;

#[derive(Clone)]
pub struct Broker {
    uri: AMQPUri,
    /// One of its own, so that a connection that outlives a config does not hold that config's pools.
    client: Arc<Client>,
    /// The URL without its credentials.
    shown: String,
}

impl PartialEq for Broker {
    fn eq(&self, other: &Self) -> bool {
        self.uri == other.uri && (!self.is_secure() || self.client.trust() == other.client.trust())
    }
}

impl Broker {
    pub fn new(host: &config::Host, client: &Client, problems: &mut Problems) -> Option<Self> {
        Some(Self {
            uri: problems.check(&host.at, parse(host))?,
            client: client.trusting(client.trust().clone()).into(),
            shown: host.to_string(),
        })
    }

    fn is_secure(&self) -> bool {
        self.uri.scheme == AMQPScheme::AMQPS
    }

    /// `name` is what the broker's operators see.
    pub async fn connect(&self, name: &str) -> Result<Connection, Trouble> {
        let AMQPAuthority { host, port, .. } = self.uri.authority.clone();
        let origin = Origin { is_secure: self.is_secure(), host, port, addresses: Vec::new() };
        // Dialled first, so that lapin starts no thread for a broker that is away.
        let stream = promptly(self.client.connect(&origin).err_into()).await?;
        let stream = Mutex::new(Some(AsyncTcpStream::Plain(Compat::new(Mended::new(stream)))));
        let hand_over = move |_, _| {
            let used = || io::Error::from(io::ErrorKind::ConnectionAborted).into();
            std::future::ready(stream.lock().take().ok_or_else(used))
        };
        let properties =
            ConnectionProperties::default().with_connection_name(format!("weir {name}").into());
        let uri = self.uri.clone();
        promptly(Connection::connector(uri, runtime::current(), hand_over, properties)).await
    }
}

impl fmt::Display for Broker {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.shown)
    }
}

/// The credentials stay away from the URL parser, which could take part of a password for the path.
fn parse(host: &config::Host) -> Result<AMQPUri, String> {
    if !matches!(host.scheme.as_str(), "amqp" | "amqps") {
        return Err("a broker's URL must start with amqp:// or amqps://".into());
    }
    let mut uri: AMQPUri =
        host.to_string().parse().map_err(|error| format!("not a broker's URL: {error}"))?;
    if let Some(credentials) = &host.credentials {
        let user = &mut uri.authority.userinfo;
        let (name, password) = credentials.split_once(':').unwrap_or((credentials, &user.password));
        (user.username, user.password) = (url::decode(name).into(), url::decode(password).into());
    }
    // By the specification a final `/` names the empty virtual host, but everyone means the default.
    if uri.vhost.is_empty() {
        uri.vhost = "/".into();
    }
    uri.query.heartbeat.get_or_insert(DEFAULT_HEARTBEAT);
    Ok(uri)
}

/// Puts a time limit on an exchange with the broker.
pub async fn promptly<T>(exchange: impl Future<Output = lapin::Result<T>>) -> Result<T, Trouble> {
    let answer = timeout(ANSWER_TIMEOUT, exchange).await;
    Ok(answer.map_err(|_| Trouble::new("the broker did not answer in time"))??)
}

/// The channel goes first: once that is confirmed, the broker has handled every ack sent on it.
pub async fn close(connection: &Connection, channel: &Channel) {
    let closing = async {
        let _already_closed = channel.close(REPLY_SUCCESS, "done".into()).await;
        connection.close(REPLY_SUCCESS, "done".into()).await
    };
    let _already_gone = timeout(CLOSE_TIMEOUT, closing).await;
}

/// Why a broker cannot be used, in its own words if it gave any. It is one line, and holds no password.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", OneLine(.0))]
pub struct Trouble(String);

impl Trouble {
    pub fn new(reason: impl Into<String>) -> Self {
        Self(reason.into())
    }

    pub fn cancelled() -> Self {
        Self::new("the broker cancelled the consumer, as it does when the queue is deleted")
    }
}

impl From<lapin::Error> for Trouble {
    fn from(error: lapin::Error) -> Self {
        Self(match error.kind() {
            ErrorKind::ProtocolError(error) => error.get_message().to_string(),
            ErrorKind::IOError(error) => error.to_string(),
            _ => error.to_string(),
        })
    }
}

impl From<Trouble> for Fault {
    fn from(trouble: Trouble) -> Self {
        Self::Unreachable(trouble.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(text: &str) -> Result<AMQPUri, String> {
        parse(&config::Host::parse(text, Default::default()))
    }

    #[test]
    fn the_path_names_the_virtual_host() {
        for (path, vhost) in [("", "/"), ("/", "/"), ("/%2f", "/"), ("/shop?heartbeat=3", "shop")] {
            assert_eq!(uri(&format!("amqp://broker{path}")).unwrap().vhost, vhost);
        }
    }

    #[test]
    fn a_password_may_hold_any_character() {
        let authority = uri("amqps://an%61:12/#?@:x@broker").unwrap().authority;
        assert_eq!((&*authority.host, authority.port), ("broker", 5671));
        assert_eq!(authority.userinfo.username, "ana");
        assert_eq!(authority.userinfo.password, "12/#?@:x");
    }

    #[test]
    fn an_error_leaves_the_password_out() {
        for text in ["http://ana:hunter2@broker", "amqp://ana:hunter2@broker:port"] {
            assert!(!uri(text).unwrap_err().contains("hunter2"));
        }
    }
}
