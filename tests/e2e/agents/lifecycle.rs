//! Reloads and shutdowns.

use super::*;

#[tokio::test]
async fn a_reload_keeps_the_connection_and_swaps_the_pipeline() {
    let (queue, relay) = (Queue::new().await, Relay::start(Broker::shared().address()));
    let (backend, gate) = (Backend::replying(Reply::ok()), Gate::new());
    backend.on("/old", Reply::ok().held_by(&gate));
    let sending_to = |path, workers| {
        let changes = json!({"backend": [{"url_pattern": path}], "consumer": {"workers": workers}});
        config(&backend, agent(&queue, json!({"host": Broker::url_at(relay.address())}), changes))
    };
    let weir = start(sending_to("/old", 1)).await;
    queue.publish([0, 1]).await;
    backend.receives(1).await;

    weir.setup().write_config(sending_to("/new", 2));
    weir.signal("HUP");
    weir.logs(&["reloaded"]).await;

    backend.receives(2).await;
    gate.open();
    assert_eq!(backend.lines(), ["POST /old", "POST /new"]);
    assert_eq!(left_by(weir, &queue).await, NOTHING);
    assert_eq!((ids(&backend), relay.connections()), (numbered(0..2), 1));
}

#[tokio::test]
async fn a_reload_that_changes_the_queue_finishes_what_was_in_flight() {
    let (old, new, gate) = (Queue::new().await, Queue::new().await, Gate::new());
    let backend = Backend::replying(Reply::ok().held_by(&gate));
    let weir = start(config(&backend, agent(&old, json!({}), json!({})))).await;
    old.publish(["in flight", "waiting"]).await;
    new.publish(["new"]).await;
    backend.receives(1).await;

    weir.setup().write_config(config(&backend, agent(&new, json!({}), json!({}))));
    weir.signal("HUP");

    backend.receives(2).await;
    old.has_counts(0, 0).await;
    gate.open();
    weir.logs(&["agent orders: stopped"]).await;
    old.has_counts(1, 0).await;
    assert_eq!(old.drain().await, ["waiting"]);
    assert_eq!(left_by(weir, &new).await, NOTHING);
}

#[tokio::test]
async fn a_shutdown_cancels_the_consumer_and_acknowledges_what_is_in_flight() {
    let (queue, gate) = (Queue::new().await, Gate::new());
    let backend = Backend::replying(Reply::ok().held_by(&gate));
    queue.publish(0..20).await;
    let weir =
        start(config(&backend, agent(&queue, json!({}), json!({"consumer": {"workers": 3}}))))
            .await;
    backend.receives(3).await;

    weir.signal("TERM");

    queue.has_counts(10, 0).await;
    assert!(weir.is_running());
    gate.open();
    weir.exited().await.expect_success();
    queue.has_counts(17, 0).await;
    assert_eq!(queue.drain().await, numbered(3..20));
}

#[tokio::test]
async fn a_shutdown_does_not_wait_for_a_broker_that_is_silent() {
    let (queue, backend) = (Queue::new().await, Backend::start());
    let relay = Relay::start(Broker::shared().address());
    let amqp = json!({"host": Broker::url_at(relay.address()) + "?heartbeat=600"});
    let weir = start(config(&backend, agent(&queue, amqp, json!({})))).await;
    relay.stall();

    weir.signal("TERM");

    assert_lacks(&weir.exited().await.expect_success().stdout, &["max_shutdown_wait_time"]);
}
