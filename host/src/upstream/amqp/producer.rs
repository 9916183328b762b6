//! `backend/amqp/producer`: publishes a request, and waits for the broker's confirm.

use std::borrow::Cow;
use std::sync::Arc;

use http::{HeaderMap, StatusCode, header};
use lapin::options::BasicPublishOptions;
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Confirmation, Connection};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::link::{Link, Session, Target, breaking};
use super::{Broker, Exchange, Trouble};
use crate::config::{AmqpName, AmqpProducer, Located};
use crate::message::{Body, Fault, Request, Response, Side, headers};
use crate::setup::Setup;

/// More messages than this wait for their turn.
const MAX_CHANNELS: usize = 128;
const PERSISTENT: u8 = 2;

pub struct Producer {
    link: Arc<Link<Channels>>,
    settings: AmqpProducer,
    max_body_bytes: usize,
}

impl Producer {
    pub fn new(
        label: &str,
        broker: Broker,
        settings: &AmqpProducer,
        max_body_bytes: usize,
        setup: &mut Setup,
    ) -> Self {
        let target = Target {
            broker,
            backoff_strategy: settings.backoff_strategy,
            max_retries: settings.max_retries,
            settings: Exchange {
                name: (&settings.exchange).into(),
                durable: settings.durable,
                auto_delete: settings.delete,
            },
        };
        Self { link: Link::keep(label, target, setup), settings: settings.clone(), max_body_bytes }
    }

    /// The keys that name a parameter.
    pub fn parameters(&self) -> impl Iterator<Item = &Located<AmqpName>> {
        let it = &self.settings;
        let routing_key = it.routing_key.as_ref().filter(|_| !it.static_routing_key);
        let properties = [&it.exp_key, &it.reply_to_key, &it.msg_id_key, &it.priority_key];
        let keys = routing_key.into_iter().chain(properties.into_iter().flatten());
        keys.filter(|key| !key.0.is_empty())
    }

    pub async fn publish(&self, request: &Request, mut body: Body) -> Result<Response, Fault> {
        let settings = &self.settings;
        let routing_key = match &settings.routing_key {
            Some(key) if settings.static_routing_key => (&key.value).into(),
            key => parameter(request, key, "routing key")?.unwrap_or_default(),
        };
        let properties = self.properties(request)?;
        let body = body.buffer(self.max_body_bytes, Side::Client).await?;
        let options =
            BasicPublishOptions { mandatory: settings.mandatory, immediate: *settings.immediate };

        let channels = self.link.session().await?;
        let confirmation = channels.publish(routing_key, options, &body, properties).await;
        match confirmation.map_err(Trouble::from)? {
            Confirmation::Ack(None) => Ok(Response::json(StatusCode::OK, "null")),
            Confirmation::Ack(Some(returned)) => Err(Fault::BadReply(format!(
                "the message back, since it reached no queue ({})",
                returned.reply_text
            ))),
            _ => Err(Fault::BadReply("a refusal to store the message".into())),
        }
    }

    fn properties(&self, request: &Request) -> Result<BasicProperties, Fault> {
        let settings = &self.settings;
        let now = jiff::Timestamp::now().as_second().unsigned_abs();
        let mut properties = BasicProperties::default()
            .with_delivery_mode(PERSISTENT)
            .with_timestamp(now)
            .with_headers(table_of(&request.headers)?);
        let header = |name| {
            let value = request.headers.get(name).map(|it| String::from_utf8_lossy(it.as_bytes()));
            value.map(|text| short(text, "content type or encoding")).transpose()
        };
        type With = fn(BasicProperties, ShortString) -> BasicProperties;
        let expiration = number::<u32>(request, &settings.exp_key, "expiration")?;
        let texts: [(_, With); _] = [
            (header(header::CONTENT_TYPE)?, BasicProperties::with_content_type),
            (header(header::CONTENT_ENCODING)?, BasicProperties::with_content_encoding),
            (
                parameter(request, &settings.reply_to_key, "reply queue")?,
                BasicProperties::with_reply_to,
            ),
            (
                parameter(request, &settings.msg_id_key, "message id")?,
                BasicProperties::with_message_id,
            ),
            (expiration.map(|it| it.to_string().into()), BasicProperties::with_expiration),
        ];
        for (text, with) in texts {
            properties = text.into_iter().fold(properties, with);
        }
        let priority = number(request, &settings.priority_key, "priority")?;
        Ok(priority.into_iter().fold(properties, BasicProperties::with_priority))
    }
}

type Key = Option<Located<AmqpName>>;

fn parameter(request: &Request, key: &Key, what: &str) -> Result<Option<ShortString>, Fault> {
    let found =
        |key: &Located<AmqpName>| request.params.iter().find(|it| key.names_parameter(it.0));
    key.as_ref().and_then(found).map(|(_, value)| short(value, what)).transpose()
}

fn number<T: std::str::FromStr>(
    request: &Request,
    key: &Key,
    what: &str,
) -> Result<Option<T>, Fault> {
    let invalid = |_| Fault::bad_request(format!("the {what} is not a whole number in its range"));
    parameter(request, key, what)?.map(|text| text.as_str().parse().map_err(invalid)).transpose()
}

fn short(text: Cow<str>, what: &str) -> Result<ShortString, Fault> {
    ShortString::try_new(text).map_err(|_| {
        Fault::bad_request(format!("the {what} must be at most 255 bytes, with no NUL"))
    })
}

/// Each header as a list of its values, which is what KrakenD's consumers expect.
fn table_of(headers: &HeaderMap) -> Result<FieldTable, Fault> {
    let mut table = FieldTable::default();
    for (name, values) in headers::to_lists(headers) {
        let values: Vec<_> =
            values.into_iter().map(|it| AMQPValue::LongString(it.into())).collect();
        table.insert(short(name.into(), "name of a header")?, AMQPValue::FieldArray(values.into()));
    }
    Ok(table)
}

/// Each carries one message at a time. A returned message does not say which publish it was, and an
/// error closes its channel, so on a shared one a message could get another's verdict.
struct Channels {
    connection: Connection,
    exchange: Exchange,
    idle: Mutex<Vec<Channel>>,
    places: Semaphore,
}

impl Channels {
    async fn add(&self) -> lapin::Result<Channel> {
        let channel = self.connection.create_channel().await?;
        self.exchange.declare(&channel).await?;
        channel.confirm_select(Default::default()).await?;
        Ok(channel)
    }

    /// A channel whose publish fails or is cancelled is dropped, which closes it.
    async fn publish(
        &self,
        routing_key: ShortString,
        options: BasicPublishOptions,
        body: &[u8],
        properties: BasicProperties,
    ) -> lapin::Result<Confirmation> {
        let _place = self.places.acquire().await;
        let idle = self.idle.lock().pop();
        let channel = match idle {
            Some(channel) if channel.status().connected() => channel,
            _ => self.add().await?,
        };
        let exchange = self.exchange.name.clone();
        let confirmation =
            channel.basic_publish(exchange, routing_key, options, body, properties).await?.await?;
        self.idle.lock().push(channel);
        Ok(confirmation)
    }
}

impl Session for Channels {
    type Settings = Exchange;

    async fn open(connection: Connection, exchange: &Exchange) -> lapin::Result<Self> {
        let (idle, places) = (Mutex::default(), Semaphore::new(MAX_CHANNELS));
        let channels = Self { connection, exchange: exchange.clone(), idle, places };
        let first = channels.add().await?;
        channels.idle.lock().push(first);
        Ok(channels)
    }

    async fn watch(&self) -> Trouble {
        breaking(&self.connection).await
    }
}
