//! Backends whose host is a broker. They stand where the HTTP call would, so all around it applies.

use http::{Method, StatusCode};

use super::Blueprint;
use crate::config;
use crate::message::{Body, Fault, Request, Response};
use crate::setup::Setup;
use crate::shared::Shared;
use crate::upstream::amqp::{Broker, Consumer, Producer, Taken};

pub enum Amqp {
    Producer(Box<Producer>),
    Consumer(Consumer),
}

impl Amqp {
    /// `None` for any other backend, and after an error.
    pub fn new(
        settings: &config::Backend,
        label: &str,
        blueprint: &Blueprint,
        shared: &Shared,
        setup: &mut Setup,
    ) -> Option<Self> {
        let extra = &settings.extra_config;
        let host = settings.host.first().filter(|_| extra.is_amqp())?;
        let broker = Broker::new(host, &shared.client, &mut setup.problems)?;
        if blueprint.concurrent_calls > 1 {
            setup.problems.warn(&settings.at, "`concurrent_calls` has no effect on a broker");
        }
        if let Some(consumer) = &extra.amqp_consumer {
            return Some(Self::Consumer(Consumer::new(label, broker, consumer, setup)));
        }
        let limit = shared.limits.max_body_bytes;
        let producer = Producer::new(label, broker, extra.amqp_producer.as_ref()?, limit, setup);

        let may_gain_parameters = !blueprint.extra.plugins.is_empty()
            || !extra.plugins.is_empty()
            || !blueprint.extra.proxy.sequential_propagated_params.is_empty();
        for key in producer.parameters().filter(|_| !may_gain_parameters) {
            if !blueprint.params.iter().any(|name| key.names_parameter(name)) {
                let message = format!(
                    "the route has no parameter {:?}, so this is left empty; \
                     for a fixed routing key, set `static_routing_key`",
                    key.0
                );
                setup.problems.warn(&key.at, message);
            }
        }
        Some(Self::Producer(producer.into()))
    }

    /// A message that is consumed is left in `taken`, to [`settle`].
    pub async fn call(
        &self,
        request: &Request,
        outgoing: &Request,
        body: Body,
        taken: &mut Option<Box<Taken>>,
    ) -> Result<Response, Fault> {
        // Served by GET routes, it would publish unasked, or take a message that nobody gets to see.
        if request.method == Method::HEAD {
            return Err(Fault::refused(
                StatusCode::METHOD_NOT_ALLOWED,
                "HEAD cannot reach a queue",
            ));
        }
        match self {
            Self::Producer(producer) => producer.publish(outgoing, body).await,
            Self::Consumer(consumer) => {
                let (response, message) = consumer.take().await?;
                *taken = Some(message.into());
                Ok(response)
            }
        }
    }
}

/// A message that was read waits for the client's reply to leave; any other goes back.
pub fn settle<T>(taken: Box<Taken>, result: &Result<T, Fault>, request: &Request) {
    match result {
        Ok(_) => request.receipts.add(taken),
        Err(Fault::BadReply(_) | Fault::ReplyRefused(_)) => taken.refuse(),
        Err(_) => drop(taken),
    }
}
