//! An agent: a queue, and the backends that get its messages.

use std::time::Duration;

use http::HeaderName;

use super::*;
use crate::config::Located;
use crate::config::read::{Setting, section};
use crate::json::Json;

section! {
    /// Consumes a queue, and sends each message to its backends.
    pub struct Agent: Plain {
        /// What /__health, logs and metrics call it. Default: AsyncAgent-00 and so on.
        name: String = String::new(),
        backend: Vec<Backend>,
        connection: AgentConnection,
        consumer: AgentConsumer,
        /// How to read the replies of backends that set no `encoding`.
        encoding: Option<Encoding>,
        /// The message's AMQP headers that backends get, or "*". Default: none.
        input_headers: Vec<HeaderName>,
        extra_config: AgentExtra,
    }
}

section! {
    /// How an agent stays connected.
    pub struct AgentConnection: Plain {
        /// Attempts to reconnect before giving up; 0 never does.
        max_retries: i64 = 0,
        backoff_strategy: BackoffStrategy = BackoffStrategy::Fallback,
        /// How often the broker is asked for a sign of life; at least 1s.
        health_interval: Duration = SHORTEST_HEALTH_INTERVAL,
    }
}

pub const SHORTEST_HEALTH_INTERVAL: Duration = Duration::from_secs(1);

section! {
    /// Which messages an agent takes, and how fast.
    pub struct AgentConsumer: Plain {
        /// The pattern that binds the queue to the exchange, such as "orders.*".
        topic: AmqpName = AmqpName::default(),
        /// How many messages are worked on at once.
        workers: i64 = 1,
        /// The time limit for one message. Default: the root's.
        timeout: Duration = Duration::ZERO,
        /// Messages a second for each worker; 0 or -1 is unlimited.
        max_rate: f64 = 0.0,
    }
}

section! {
    /// Namespaces of an agent: its driver, and those of an endpoint that need no HTTP client.
    pub struct AgentExtra: Namespaces {
        amqp as "async/amqp": Option<AgentAmqp>,
        proxy: Proxy,
        /// Conditions on the message and the reply.
        rules as "validation/cel": Vec<Rule>,
        /// The JSON Schema that the body must fit.
        schema as "validation/json-schema": Option<Located<Json>>,
        /// A `max_rate` for the whole agent, which replicas share through the store.
        rate_limit as "qos/ratelimit/router": Option<RouterLimit>,
        /// Plugins, in the order that their delivery and request hooks run.
        plugins as "plugin/wasm": Vec<Attachment>,
    }
}

impl AgentExtra {
    /// The namespaces that the pipeline reads.
    pub fn for_pipeline(&self) -> EndpointExtra {
        let mut extra = EndpointExtra::absent().expect("no namespace is required");
        extra.proxy.clone_from(&self.proxy);
        extra.rules.clone_from(&self.rules);
        extra.schema.clone_from(&self.schema);
        extra.rate_limit.clone_from(&self.rate_limit);
        extra.plugins.clone_from(&self.plugins);
        extra
    }
}
