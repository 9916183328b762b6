//! Agents and AMQP backends, against a real RabbitMQ.

mod backends;
mod binary;
mod config;
mod connecting;
mod consuming;
mod demo;
mod faults;
mod lifecycle;
mod pipeline;
mod plugins;
mod policies;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use weir_tests::*;

/// An agent `orders` that sends the queue's messages to `/events`, with `changes` put over it.
fn agent(queue: &Queue, amqp: Value, changes: Value) -> Value {
    let consumer =
        merged(json!({"topic": "#"}), changes.get("consumer").cloned().unwrap_or(json!({})));
    let extra = merged(
        json!({"async/amqp": queue.settings(amqp)}),
        changes.get("extra_config").cloned().unwrap_or(json!({})),
    );
    let agent = merged(json!({"name": "orders", "backend": [{"url_pattern": "/events"}]}), changes);
    merged(agent, json!({"consumer": consumer, "extra_config": extra}))
}

fn config(backend: &Backend, agent: Value) -> Value {
    json!({"host": [backend.url()], "async_agent": [agent]})
}

/// Starts a gateway, and waits until its agents consume.
async fn start(config: Value) -> Gateway {
    let weir = Gateway::start(config).await;
    weir.has_readiness(200).await;
    weir
}

/// Stops the gateway in good order, and gives the ids that it did not acknowledge or reject.
async fn left_by(weir: Gateway, queue: &Queue) -> Vec<String> {
    weir.signal("TERM");
    weir.exited().await.expect_success();
    eventually("no consumer is left", async || (queue.counts().await.1 == 0).then_some(())).await;
    queue.drain().await
}

const NOTHING: [&str; 0] = [];

/// A queue whose rejected messages go to the second, and the `async/amqp` keys that agree with that.
async fn with_dead_letters(amqp: Value) -> (Queue, Queue, Value) {
    let dead = Queue::new().await;
    let queue = Queue::undeclared(&Broker::shared().url()).await;
    let queue = queue.declared(&[("x-dead-letter-exchange", &dead.name)]).await;
    let amqp = merged(json!({"queue_arguments": {"x-dead-letter-exchange": dead.name}}), amqp);
    (queue, dead, amqp)
}

fn id_of(call: &Call) -> String {
    call.header("x-message-id").unwrap_or_default().to_owned()
}

fn ids(backend: &Backend) -> Vec<String> {
    backend.calls().iter().map(id_of).collect()
}

fn numbered(ids: Range<u32>) -> Vec<String> {
    ids.map(|id| id.to_string()).collect()
}

async fn dead_id(dead: &Queue) -> String {
    dead.take().await.properties.message_id().clone().unwrap_or_default().into()
}

/// How often a backend has answered each message with success.
#[derive(Clone, Default)]
struct Tally(Arc<Mutex<BTreeMap<String, usize>>>);

impl Tally {
    fn of(backend: &Backend) -> Self {
        Self::unless(backend, |_| false)
    }

    /// From now on the backend succeeds, but for the ids that it `fails`.
    fn unless(backend: &Backend, fails: fn(&str) -> bool) -> Self {
        let tally = Self::default();
        let counts = tally.0.clone();
        backend.on_call("*", move |call| {
            if fails(&id_of(&call)) {
                return Reply::status(500);
            }
            *counts.lock().entry(id_of(&call)).or_default() += 1;
            Reply::ok()
        });
        tally
    }

    async fn reaches(&self, ids: Range<u32>) {
        let ids = numbered(ids);
        let has_all = || ids.iter().all(|id| self.0.lock().contains_key(id));
        until("every message has succeeded", has_all).await;
    }

    fn repeats(&self) -> usize {
        self.0.lock().values().map(|count| count - 1).sum()
    }
}
