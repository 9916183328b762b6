//! Agents.

use http::Method;

use super::backend::{self, NO_CLIENT};
use super::inherit;
use crate::config::Problems;
use crate::config::sections::*;

pub fn complete_all(config: &mut Config, problems: &mut Problems) {
    let mut agents = std::mem::take(&mut config.async_agent);
    for index in 0..agents.len() {
        let (earlier, rest) = agents.split_at_mut(index);
        let agent = &mut rest[0];
        if agent.name.is_empty() {
            agent.name = format!("AsyncAgent-{index:02}");
        }
        if earlier.iter().any(|other| other.name == agent.name) {
            let name = format!("{}-{index:02}", agent.name);
            let message = format!("another agent has this name, so this one is called {name:?}");
            problems.warn(&agent.at, message);
            agent.name = name;
        }
        complete(agent, config, problems);
    }
    config.async_agent = agents;
}

fn complete(agent: &mut Agent, root: &Config, problems: &mut Problems) {
    let Agent { connection, consumer, .. } = agent;
    connection.health_interval = connection.health_interval.max(SHORTEST_HEALTH_INTERVAL);
    consumer.workers = consumer.workers.max(1);
    inherit(&mut consumer.timeout, root.timeout);
    match &agent.extra_config.amqp {
        Some(amqp) => check_queue(amqp, consumer, problems),
        None => {
            let key = agent.at.key("extra_config").key("async/amqp");
            problems.missing(
                &agent.at,
                &[key],
                "an agent needs `async/amqp` in its `extra_config`",
            );
        }
    }

    if let Some(limit) =
        agent.extra_config.rate_limit.as_ref().filter(|it| it.client_max_rate > 0.0)
    {
        problems.error(&limit.at, "`client_max_rate` needs an HTTP client, and an agent has none");
    }

    if agent.backend.iter().all(|backend| backend.extra_config.proxy.shadow) {
        problems.error(&agent.at, "an agent needs a `backend` that is not a shadow");
    }
    let method = if root.compat == Compat::Krakend { Method::GET } else { Method::POST };
    for backend in &mut agent.backend {
        let is_written = !backend.encoding.at.path().is_empty();
        if let Some(encoding) = agent.encoding.filter(|_| !is_written) {
            backend.encoding.value = encoding;
        }
        if let Some(consumer) = &backend.extra_config.amqp_consumer {
            problems.error(&consumer.at, NO_CLIENT);
        }
        backend::complete(backend, &method, consumer.timeout, root, problems);
    }
}

fn check_queue(amqp: &AgentAmqp, consumer: &AgentConsumer, problems: &mut Problems) {
    if (1..consumer.workers).contains(&amqp.prefetch_count.into()) {
        let message = format!(
            "`prefetch_count` is {}, so no more than that many `workers` have a message",
            amqp.prefetch_count
        );
        problems.warn(&consumer.at, message);
    }
    if amqp.max_attempts > 0 && (amqp.auto_ack || amqp.nack_discard) {
        problems
            .warn(&amqp.at, "`max_attempts` retries nothing beside `auto_ack` or `nack_discard`");
    }
    if amqp.exchange.0.is_empty() && !consumer.topic.0.is_empty() {
        problems.warn(&consumer.at, "`topic` has no effect without an `exchange`");
    }
}
