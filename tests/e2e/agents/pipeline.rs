//! An agent's messages take the endpoints' pipeline.

use super::*;

#[tokio::test]
async fn a_message_is_acknowledged_only_when_all_parallel_backends_succeed() {
    let (queue, backend, gate) = (Queue::new().await, Backend::start(), Gate::new());
    backend.on("/a", Reply::ok().held_by(&gate)).on("/b", Reply::status(500));
    let changes =
        json!({"backend": [{"url_pattern": "/a"}, {"url_pattern": "/b", "method": "PUT"}]});
    let weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

    queue.publish([1]).await;

    let calls = backend.receives(2).await;
    assert!(calls.iter().all(|call| call.json() == json!({"id": "1"})));
    assert!(backend.lines().contains(&"PUT /b".into()));
    gate.open();
    assert_eq!(left_by(weir, &queue).await, ["1"]);
}

#[tokio::test]
async fn a_chain_uses_the_shaped_reply_of_the_step_before() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    backend.on("/reserve", Reply::json(json!({"data": {"ref": "r 7"}})));
    let changes = json!({
        "backend": [
            {"url_pattern": "/reserve", "target": "data", "mapping": {"ref": "reservation"}},
            {"url_pattern": "/charge/{resp0_reservation}"},
        ],
        "extra_config": {"proxy": {"sequential": true}},
    });
    let weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

    queue.publish([1]).await;

    assert_eq!(backend.receives(2).await[1].json(), json!({"id": "1"}));
    assert_eq!(backend.lines(), ["POST /reserve", "POST /charge/r%207"]);
    assert_eq!(left_by(weir, &queue).await, NOTHING);
}

#[tokio::test]
async fn no_setting_makes_a_success_of_an_error_status() {
    let details = json!({"backend/http": {"return_error_details": "why"}});
    for changes in [
        json!({"backend": [{"url_pattern": "/", "encoding": "no-op"}]}),
        json!({"backend": [{"url_pattern": "/", "extra_config": details}]}),
        json!({"extra_config": {"proxy": {"static": {"strategy": "errored", "data": {"a": 1}}}}}),
    ] {
        let (queue, backend) = (Queue::new().await, Backend::replying(Reply::status(500)));
        let weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

        queue.publish([1]).await;

        weir.logs(&["message 1", "requeued", "500"]).await;
        assert_eq!(left_by(weir, &queue).await, ["1"]);
    }
}

#[tokio::test]
async fn a_redirect_is_a_failure_and_is_not_followed() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    backend.on("/events", Reply::status(301).header("location", "/events/"));
    let weir = start(config(&backend, agent(&queue, json!({}), json!({})))).await;

    queue.publish([1]).await;

    weir.logs(&["message 1", "requeued", "301"]).await;
    assert!(backend.lines().iter().all(|line| line == "POST /events"));
    assert_eq!(left_by(weir, &queue).await, ["1"]);
}

#[tokio::test]
async fn the_agents_encoding_serves_backends_that_set_none() {
    for (backend_encoding, left) in [(Value::Null, 0), (json!("json"), 1)] {
        let (queue, backend) = (Queue::new().await, Backend::replying(Reply::body("thanks")));
        let changes = json!({"encoding": "string", "backend": [{"encoding": backend_encoding}]});
        let weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

        queue.publish([1]).await;

        backend.receives(1).await;
        assert_eq!(left_by(weir, &queue).await.len(), left);
    }
}

#[tokio::test]
async fn an_agent_can_publish_to_another_exchange() {
    let (queue, next, backend) = (Queue::new().await, Queue::new().await, Backend::start());
    let producer = json!({"backend/amqp/producer": {"exchange": next.name, "durable": true}});
    let changes =
        json!({"backend": [{"host": [Broker::shared().url()], "extra_config": producer}]});
    let weir = start(config(&backend, agent(&queue, json!({}), changes))).await;

    queue.publish([1]).await;

    assert_eq!(next.take().await.data, br#"{"id":"1"}"#);
    assert_eq!(left_by(weir, &queue).await, NOTHING);
}
