//! Whatever breaks, no message is lost, none is acknowledged without success, and nothing spins.

use std::time::Instant;

use super::*;

const WORKERS: usize = 4;

fn busy_agent(queue: &Queue, amqp: Value) -> Value {
    agent(queue, amqp, json!({"consumer": {"workers": WORKERS}}))
}

/// Answers the first twenty messages, and leaves the next ones in flight for ever.
async fn stuck_mid_stream(queue: &Queue, amqp: Value) -> (Backend, Gateway) {
    let backend = Backend::start();
    backend.on_call("*", |call| match id_of(&call).parse() {
        Ok(0..20) => Reply::ok(),
        _ => Reply::never(),
    });
    queue.publish(0..100).await;
    let agent = agent(queue, amqp, json!({"consumer": {"workers": WORKERS, "timeout": "2s"}}));
    let weir = start(config(&backend, agent)).await;
    backend.receives(20 + WORKERS).await;
    (backend, weir)
}

#[tokio::test]
async fn a_gateway_that_is_killed_mid_stream_loses_nothing() {
    let queue = Queue::new().await;
    let (backend, weir) = stuck_mid_stream(&queue, json!({})).await;

    weir.signal("KILL");
    weir.exited().await;

    let tally = Tally::of(&backend);
    let weir = start(config(&backend, busy_agent(&queue, json!({})))).await;
    tally.reaches(20..100).await;
    assert_eq!(left_by(weir, &queue).await, NOTHING);
}

#[tokio::test]
async fn a_connection_that_is_cut_mid_stream_is_made_again() {
    let (queue, relay) = (Queue::new().await, Relay::start(Broker::shared().address()));
    let (backend, weir) =
        stuck_mid_stream(&queue, json!({"host": Broker::url_at(relay.address())})).await;

    relay.cut();

    weir.logs(&["agent orders: lost"]).await;
    let tally = Tally::of(&backend);
    weir.get("/__health").await.expect(200);
    tally.reaches(20..100).await;
    assert_eq!(left_by(weir, &queue).await, NOTHING);
    assert_eq!(relay.connections(), 2);
}

/// One test, since each start of a broker takes seconds.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_broker_that_starts_late_and_then_restarts_is_waited_for() {
    let (port, backend) = (Port::reserve(), Backend::replying(Reply::status(503)));
    let url = Broker::url_at(port.address());
    let amqp = json!({"host": url, "name": "late", "exchange": "late", "durable": true});
    let weir = Gateway::in_front_of(&backend, json!({
        "async_agent": [{
            "name": "orders",
            "consumer": {"topic": "#"},
            "backend": [{"url_pattern": "/events"}],
            "extra_config": {"async/amqp": amqp},
        }],
        "endpoints": [{"endpoint": "/{id}", "method": "POST", "backend": [{
            "host": [url],
            "extra_config": {"backend/amqp/producer": {"exchange": "late", "durable": true, "msg_id_key": "id"}},
        }]}],
    }))
    .await;
    let publish = async |ids| {
        for id in numbered(ids) {
            let is_stored =
                async || (weir.post(&format!("/{id}")).await.status == 200).then_some(());
            eventually("the broker confirms", is_stored).await;
        }
    };
    weir.logs(&["agent orders: cannot use", "refused"]).await;
    weir.get("/__health").await.expect(200);
    weir.get("/__ready").await.expect(503);
    weir.post("/early").await.expect(502);

    let broker = Broker::start_on(&port);
    weir.has_readiness(200).await;
    publish(0..30).await;
    backend.receives(10).await;
    broker.restart();

    weir.logs(&["agent orders: lost"]).await;
    let tally = Tally::of(&backend);
    publish(30..40).await;
    tally.reaches(0..40).await;
    assert_eq!(left_by(weir, &Queue::named(&url, "late").await).await, NOTHING);
}

#[tokio::test]
async fn a_deleted_queue_is_declared_again() {
    let (queue, backend) = (Queue::new().await, Backend::start());
    let tally = Tally::of(&backend);
    let weir = start(config(&backend, busy_agent(&queue, json!({})))).await;
    queue.publish(0..10).await;
    tally.reaches(0..10).await;

    queue.delete().await;

    weir.logs(&["agent orders: lost", "cancelled the consumer"]).await;
    weir.logs_times(2, &["agent orders: connected"]).await;
    queue.publish(10..20).await;
    tally.reaches(0..20).await;
    assert_eq!((left_by(weir, &queue).await.len(), tally.repeats()), (0, 0));
}

#[tokio::test]
async fn a_backend_that_fails_or_hangs_gets_everything_once_it_recovers() {
    for broken in [Reply::status(500), Reply::status(404), Reply::json_text("{"), Reply::never()] {
        let (queue, backend) = (Queue::new().await, Backend::replying(broken));
        let changes = json!({"consumer": {"workers": 10, "timeout": "200ms"}});
        let weir = start(config(&backend, agent(&queue, json!({}), changes))).await;
        queue.publish(0..15).await;
        weir.logs_times(15, &["is requeued"]).await;

        let tally = Tally::of(&backend);

        tally.reaches(0..15).await;
    }
}

#[tokio::test]
async fn a_failing_message_waits_longer_each_time_and_stays_in_the_queue() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::status(500)));
    let weir = start(config(&backend, busy_agent(&queue, json!({})))).await;
    let began = Instant::now();

    queue.publish(["bad"]).await;

    backend.receives(4).await;
    assert!(began.elapsed() >= ms(200 + 400 + 800));
    assert_eq!(left_by(weir, &queue).await, ["bad"]);
}

#[tokio::test]
async fn an_open_breaker_neither_spins_nor_uses_up_attempts() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::status(500)));
    let breaker = json!({"qos/circuit-breaker": {"max_errors": 0, "timeout": 1}});
    let changes = json!({"backend": [{"url_pattern": "/events", "extra_config": breaker}]});
    let weir = start(config(&backend, agent(&queue, json!({"max_attempts": 2}), changes))).await;
    queue.publish([0]).await;
    backend.receives(1).await;
    let (tally, began) = (Tally::of(&backend), Instant::now());

    queue.publish(1..8).await;

    tally.reaches(0..8).await;
    let refusals = weir.log_lines(&["breaker is open", "requeued"]).len();
    assert!((1..=8 * (1 + began.elapsed().as_millis() as usize / 200)).contains(&refusals));
    assert_eq!((left_by(weir, &queue).await.len(), tally.repeats()), (0, 0));
}

#[tokio::test]
async fn good_messages_flow_past_more_poison_than_the_prefetch_holds() {
    for (prefetch, kind) in [(1, "classic"), (10, "classic"), (2, "quorum")] {
        let queue = Queue::undeclared(&Broker::shared().url()).await;
        let backend = Backend::start();
        let tally = Tally::unless(&backend, |id| id.starts_with("poison"));
        let amqp = json!({"prefetch_count": prefetch, "queue_arguments": {"x-queue-type": kind}});
        let weir = start(config(&backend, agent(&queue, amqp, json!({})))).await;

        queue.publish((0..12).map(|number| format!("poison-{number}"))).await;
        queue.publish(0..100).await;

        tally.reaches(0..100).await;
        weir.signal("TERM");
        weir.exited().await.expect_success();
        queue.has_counts(12, 0).await;
        assert!(queue.drain().await.iter().all(|id| id.starts_with("poison")));
        assert_eq!(tally.repeats(), 0);
    }
}

#[tokio::test]
async fn good_messages_flow_past_more_than_a_thousand_that_fail() {
    let (queue, backend) = (Queue::new().await, Backend::start());
    let tally = Tally::unless(&backend, |id| id.starts_with("poison"));
    queue.publish((0..1300).map(|number| format!("poison-{number}"))).await;
    queue.publish(0..100).await;

    let weir = start(config(&backend, busy_agent(&queue, json!({"prefetch_count": 100})))).await;

    tally.reaches(0..100).await;
    weir.signal("TERM");
    weir.exited().await.expect_success();
    queue.has_counts(1300, 0).await;
    assert_eq!(tally.repeats(), 0);
}

#[tokio::test]
async fn good_messages_flow_past_ones_whose_retries_could_keep_every_worker_busy() {
    let (queue, backend) = (Queue::new().await, Backend::start());
    backend.on_call("*", |call| if id_of(&call) == "good" { Reply::ok() } else { Reply::never() });
    // Trying each once takes longer than the longest pause.
    queue.publish(0..24).await;
    queue.publish(["good"]).await;

    let changes = json!({"consumer": {"timeout": "500ms"}});
    let _weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

    until("the good message arrives", || ids(&backend).contains(&"good".into())).await;
}

#[tokio::test]
async fn two_gateways_share_a_queue_and_each_message_goes_to_one() {
    let queue = Queue::new().await;
    let backends = [Backend::replying(Reply::ok()), Backend::replying(Reply::ok())];
    let first = start(config(&backends[0], busy_agent(&queue, json!({})))).await;
    let second = start(config(&backends[1], busy_agent(&queue, json!({})))).await;

    queue.publish(0..200).await;

    until("all have arrived", || backends.iter().map(Backend::call_count).sum::<usize>() >= 200)
        .await;
    first.signal("TERM");
    first.exited().await.expect_success();
    assert_eq!(left_by(second, &queue).await, NOTHING);
    assert!(backends.iter().all(|backend| backend.call_count() > 0));
    let mut all: Vec<_> = backends.iter().flat_map(ids).collect();
    all.sort_by_key(|id| id.parse::<u32>().unwrap());
    assert_eq!(all, numbered(0..200));
}
