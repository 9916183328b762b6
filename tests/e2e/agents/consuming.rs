//! What an agent takes from the broker, and what its backends get.

use std::time::Instant;

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};

use super::*;

#[tokio::test]
async fn a_krakend_agent_with_every_key_declares_its_queue_and_calls_the_gateways_own_debug_path() {
    let (queue, port) = (Queue::undeclared(&Broker::shared().url()).await, Port::reserve());
    let host = format!("amqp://guest:guest@localhost:{}/", Broker::shared().address().port());
    let agent = json!({
        "name": "audit",
        "connection": {"max_retries": 4, "backoff_strategy": "exponential-jitter", "health_interval": "20s"},
        "consumer": {"topic": "*", "workers": 1, "timeout": "20s", "max_rate": 0.25},
        "backend": [{"host": [port.url()], "url_pattern": "/__debug/"}],
        "extra_config": {"async/amqp": queue.settings(json!({
            "host": host, "delete": false, "exclusive": false, "no_wait": true, "prefetch_count": 3,
            "auto_ack": false, "no_local": true,
        }))},
    });
    let setup = Setup::new(json!({"port": port.number(), "async_agent": [agent]})).arg("-d");
    setup.check(&["--strict"]).await.expect_success();
    let weir = setup.start().await;
    weir.has_readiness(200).await;

    queue.publish(["first"]).await;

    weir.logs(&["debug: POST /__debug/", "first"]).await;
}

#[tokio::test]
async fn each_message_is_posted_once_in_order_and_acknowledged() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::status(204)));
    queue.publish(0..50).await;
    let weir = start(config(&backend, agent(&queue, json!({}), json!({})))).await;

    let call = backend.receives(50).await.remove(7);

    assert_eq!((call.line(), call.json()), ("POST /events".into(), json!({"id": "7"})));
    assert_eq!(call.header("content-type"), Some("application/json"));
    assert_eq!(call.header("x-routing-key"), Some("event"));
    assert_eq!(left_by(weir, &queue).await, NOTHING);
    assert_eq!(ids(&backend), numbered(0..50));
}

#[tokio::test]
async fn under_compat_the_default_method_is_get() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    let config = config(&backend, agent(&queue, json!({}), json!({})));
    let _weir = start(merged(config, json!({"compat": "krakend"}))).await;

    queue.publish([1]).await;

    let call = backend.receives(1).await.remove(0);
    assert_eq!((call.line(), call.json()), ("GET /events".into(), json!({"id": "1"})));
}

#[tokio::test]
async fn the_topic_chooses_the_messages() {
    let queue = Queue::undeclared(&Broker::shared().url()).await;
    let backend = Backend::replying(Reply::ok());
    let changes = json!({"consumer": {"topic": "order.*"}});
    let _weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

    for key in ["order.new", "user.new", "order.new.eu", "order.paid"] {
        queue.publish_one(key, key, "").await;
    }

    backend.receives(2).await;
    assert_eq!(ids(&backend), ["order.new", "order.paid"]);
}

#[tokio::test]
async fn empty_binary_broken_and_large_bodies_pass_whole() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    let backends = json!({"backend": [{"url_pattern": "/a"}, {"url_pattern": "/b"}]});
    let weir = start(config(&backend, agent(&queue, json!({}), backends))).await;
    let bodies = [vec![], (0..=255).collect(), b"{\"half\": ".to_vec(), vec![7; 3 << 20]];

    for (index, body) in bodies.iter().enumerate() {
        queue.publish_one(&index.to_string(), "any", body).await;
    }

    for call in backend.receives(2 * bodies.len()).await {
        assert!(call.body == bodies[id_of(&call).parse::<usize>().unwrap()], "{}", id_of(&call));
        assert_eq!(call.header("content-type"), None);
    }
    assert_eq!(left_by(weir, &queue).await, NOTHING);
}

#[tokio::test]
async fn only_listed_amqp_headers_pass_and_none_can_forge_or_split_one() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    let changes = json!({"input_headers": ["x-tenant", "x-tags"]});
    let _weir = start(config(&backend, agent(&queue, json!({}), changes))).await;
    let text = |text: &str| AMQPValue::LongString(text.into());
    let mut headers = FieldTable::default();
    headers
        .insert("X-Tenant".into(), text("a\r\nx-evil: 1"))
        .insert(
            "x-tags".into(),
            AMQPValue::FieldArray(vec![text("a"), AMQPValue::LongInt(2)].into()),
        )
        .insert("x-message-id".into(), text("forged"))
        .insert("not a name".into(), text("?"))
        .insert("authorization".into(), text("secret"));
    let properties = BasicProperties::default()
        .with_headers(headers)
        .with_content_encoding("UTF-8".into())
        .with_correlation_id("c-1".into());

    queue.publish_with("two\nlines", "", properties).await;

    let call = backend.receives(1).await.remove(0);
    assert_eq!(call.header("x-tenant"), Some("a%0D%0Ax-evil%3A%201"));
    assert_eq!(call.header_values("x-tags"), ["a", "2"]);
    assert_eq!(call.header("x-routing-key"), Some("two%0Alines"));
    assert_eq!(call.header("x-correlation-id"), Some("c-1"));
    for absent in ["x-message-id", "authorization", "content-encoding", "x-evil"] {
        assert_eq!(call.header(absent), None, "{absent}");
    }
}

#[tokio::test]
async fn workers_run_side_by_side_and_the_broker_sends_only_the_prefetch_ahead() {
    for (amqp, held) in [(json!({}), 10), (json!({"prefetch_count": 4}), 4)] {
        let (queue, gate) = (Queue::new().await, Gate::new());
        let backend = Backend::replying(Reply::ok().held_by(&gate));
        queue.publish(0..30).await;
        let weir =
            start(config(&backend, agent(&queue, amqp, json!({"consumer": {"workers": 3}})))).await;

        backend.receives(3).await;
        queue.has_counts(30 - held, 1).await;
        assert_eq!(backend.call_count(), 3);

        gate.open();
        backend.receives(30).await;
        assert_eq!(left_by(weir, &queue).await, NOTHING);
    }
}

#[tokio::test]
async fn max_rate_holds_each_worker_back() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    let changes = json!({"consumer": {"workers": 2, "max_rate": 2.5}});
    let _weir = start(config(&backend, agent(&queue, json!({}), changes))).await;
    let began = Instant::now();

    queue.publish(0..6).await;

    backend.receives(6).await;
    assert!(began.elapsed() >= ms(790), "each worker waits twice for 400 ms");
}

#[tokio::test]
async fn a_fractional_rate_still_lets_each_worker_start_at_once() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    queue.publish(0..5).await;
    let changes = json!({"consumer": {"workers": 3, "max_rate": 0.001}});
    let weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

    backend.receives(3).await;

    assert_eq!(left_by(weir, &queue).await, ["3", "4"]);
}

#[tokio::test]
async fn auto_ack_tries_each_message_once_and_still_keeps_the_backlog_in_the_broker() {
    let (queue, gate) = (Queue::new().await, Gate::new());
    let backend = Backend::replying(Reply::status(500).held_by(&gate));
    queue.publish(0..30).await;
    let weir = start(config(&backend, agent(&queue, json!({"auto_ack": true}), json!({})))).await;

    queue.has_counts(30 - 1 - 10, 1).await;
    gate.open();

    weir.logs(&["message 29", "dropped", "500"]).await;
    assert_eq!(left_by(weir, &queue).await, NOTHING);
    assert_eq!(ids(&backend), numbered(0..30));
}

#[tokio::test]
async fn nack_discard_rejects_at_once_and_max_attempts_after_that_many() {
    for (amqp, calls) in [(json!({"nack_discard": true}), 1), (json!({"max_attempts": 3}), 3)] {
        let (queue, dead, amqp) = with_dead_letters(amqp).await;
        let backend = Backend::replying(Reply::status(500));
        let weir = start(config(&backend, agent(&queue, amqp, json!({})))).await;

        queue.publish(["bad"]).await;

        assert_eq!(dead_id(&dead).await, "bad");
        assert_eq!(backend.call_count(), calls);
        weir.logs(&["agent orders", "message bad", &format!("rejected at attempt {calls}")]).await;
        assert_eq!(left_by(weir, &queue).await, NOTHING);
    }
}

#[tokio::test]
async fn identical_messages_without_ids_each_get_all_their_attempts() {
    let (queue, dead, amqp) = with_dead_letters(json!({"max_attempts": 2})).await;
    let backend = Backend::replying(Reply::status(500));
    let _weir = start(config(&backend, agent(&queue, amqp, json!({})))).await;

    for _ in 0..3 {
        queue.publish_with("same", "same", BasicProperties::default()).await;
    }

    dead.has_counts(3, 0).await;
    assert_eq!(backend.call_count(), 6);
}

#[tokio::test]
async fn an_exclusive_or_auto_deleted_queue_goes_with_its_agent() {
    for flag in ["exclusive", "delete"] {
        let queue = Queue::undeclared(&Broker::shared().url()).await;
        let backend = Backend::replying(Reply::ok());
        let weir = start(config(&backend, agent(&queue, json!({flag: true}), json!({})))).await;
        queue.publish([1]).await;
        backend.receives(1).await;

        drop(weir);

        eventually("the broker deletes the queue", async || {
            let probe = Queue::named(&Broker::shared().url(), &queue.name).await;
            let passive =
                lapin::options::QueueDeclareOptions { passive: true, ..Default::default() };
            let found = probe.channel().queue_declare(
                queue.name.as_str().into(),
                passive,
                Default::default(),
            );
            found.await.err().filter(|error| error.to_string().contains("NOT_FOUND"))
        })
        .await;
    }
}
