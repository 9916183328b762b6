//! `backend/amqp/consumer`: answers a request with the next message of a queue.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use http::StatusCode;
use lapin::message::Delivery;
use lapin::options::BasicRejectOptions;
use lapin::types::ShortString;
use lapin::{Channel, Connection};
use tokio::sync::{Mutex, mpsc};

use super::link::{Link, Session, Target};
use super::{Broker, Exchange, Queue, Trouble, values};
use crate::config::AmqpConsumer;
use crate::message::{Fault, Receipt, Response};
use crate::setup::Setup;

pub struct Consumer {
    link: Arc<Link<Subscription>>,
    auto_ack: bool,
    nack_discard: bool,
}

impl Consumer {
    pub fn new(label: &str, broker: Broker, settings: &AmqpConsumer, setup: &mut Setup) -> Self {
        let queue = Queue {
            name: (&settings.name).into(),
            exchange: Exchange {
                name: (&settings.exchange).into(),
                durable: settings.durable,
                auto_delete: settings.delete,
            },
            topics: settings.routing_key.iter().map(Into::into).collect(),
            exclusive: settings.exclusive,
            no_local: settings.no_local,
            prefetch_count: settings.prefetch_count,
            arguments: values::table(&settings.queue_arguments, &mut setup.problems),
        };
        let AmqpConsumer { backoff_strategy, max_retries, auto_ack, nack_discard, .. } = *settings;
        let target = Target { broker, backoff_strategy, max_retries, settings: queue };
        Self { link: Link::keep(label, target, setup), auto_ack, nack_discard }
    }

    /// Waits for a message. Cancelling it loses none.
    pub async fn take(&self) -> Result<(Response, Taken), Fault> {
        let subscription = self.link.session().await?;
        let Some(delivery) = subscription.waiting.lock().await.recv().await else {
            return Err(Trouble::new("the queue's consumer has ended").into());
        };
        let mut response = Response::empty(StatusCode::OK);
        response.body = Bytes::from(delivery.data).into();
        let properties = &delivery.properties;
        let [content_type, encoding] = [properties.content_type(), properties.content_encoding()]
            .map(|text| text.as_ref().map(ShortString::as_str));
        values::describe_body(content_type, encoding, &mut response.headers);

        let mut taken = Taken {
            channel: Some(subscription.channel.clone()),
            tag: delivery.delivery_tag,
            nack_discard: self.nack_discard,
        };
        if self.auto_ack {
            taken.settle(None);
        }
        Ok((response, taken))
    }
}

/// A message that a request holds. Dropping it requeues the message.
pub struct Taken {
    /// `None` once the message is settled.
    channel: Option<Channel>,
    tag: u64,
    nack_discard: bool,
}

impl Taken {
    /// For a message that cannot be decoded.
    pub fn refuse(mut self) {
        self.settle(Some(BasicRejectOptions { requeue: !self.nack_discard }));
    }

    fn settle(&mut self, rejection: Option<BasicRejectOptions>) {
        let (Some(channel), tag) = (self.channel.take(), self.tag) else { return };
        // If this fails the channel is closed, and so the broker has requeued the message.
        tokio::spawn(async move {
            match rejection {
                Some(options) => channel.basic_reject(tag, options).await,
                None => channel.basic_ack(tag, Default::default()).await,
            }
        });
    }
}

impl Receipt for Taken {
    fn acknowledge(mut self: Box<Self>) {
        self.settle(None);
    }
}

impl Drop for Taken {
    fn drop(&mut self) {
        self.settle(Some(BasicRejectOptions { requeue: true }));
    }
}

struct Subscription {
    channel: Channel,
    /// Read all the time, so that its end is noticed while no request comes.
    source: parking_lot::Mutex<Option<(lapin::Consumer, mpsc::Sender<Delivery>)>>,
    waiting: Mutex<mpsc::Receiver<Delivery>>,
}

impl Session for Subscription {
    type Settings = Queue;

    async fn open(connection: Connection, queue: &Queue) -> lapin::Result<Self> {
        let channel = connection.create_channel().await?;
        queue.declare(&channel).await?;
        let consumer = queue.consume(&channel, 0).await?;
        let (sender, waiting) = mpsc::channel(queue.prefetch().into());
        Ok(Self { channel, source: Some((consumer, sender)).into(), waiting: waiting.into() })
    }

    async fn watch(&self) -> Trouble {
        let (mut consumer, sender) = self.source.lock().take().expect("it is watched once");
        while let Some(delivery) = consumer.next().await {
            match delivery {
                Ok(delivery) => drop(sender.send(delivery).await),
                Err(error) => return error.into(),
            }
        }
        Trouble::cancelled()
    }
}
