//! `backend/amqp/producer` and `backend/amqp/consumer`.

use futures_util::future::join_all;
use lapin::types::AMQPValue;

use super::*;

fn producer(path: &str, url: &str, queue: &Queue, settings: Value) -> Value {
    let settings = merged(json!({"exchange": queue.name, "durable": true}), settings);
    json!({"endpoint": path, "method": "POST", "input_headers": ["Content-Type", "X-Tenant"], "backend": [{
        "host": [url], "disable_host_sanitize": true, "extra_config": {"backend/amqp/producer": settings},
    }]})
}

fn consumer(queue: &Queue, settings: Value) -> Value {
    let settings = queue.settings(merged(json!({"routing_key": ["#"]}), settings));
    json!({"endpoint": "/next", "backend": [{
        "host": [Broker::shared().url()],
        "deny": ["secret"],
        "extra_config": {"backend/amqp/consumer": merged(settings, json!({"host": null}))},
    }]})
}

async fn serving(endpoint: Value) -> Gateway {
    Gateway::start(json!({"endpoints": [endpoint]})).await
}

#[tokio::test]
async fn a_request_is_published_as_a_persistent_message_with_its_parameters() {
    let queue = Queue::new().await;
    let keys = json!({
        "routing_key": "Key", "msg_id_key": "id", "exp_key": "ttl", "priority_key": "rank", "reply_to_key": "to",
    });
    let weir =
        serving(producer("/{key}/{id}/{ttl}/{rank}/{to}", &Broker::shared().url(), &queue, keys))
            .await;

    let request = weir.post("/order.new/m%201/600000/3/answers").header("x-tenant", "a");
    let reply =
        request.header("content-type", "text/csv").header("cookie", "c").body(vec![0, 255]).await;

    assert!(!reply.expect(200).completed());
    assert_eq!(queue.counts().await.0, 1, "the answer came after the confirm");
    let message = queue.take().await;
    assert_eq!((message.routing_key.as_str(), &message.data[..]), ("order.new", &[0, 255][..]));
    let it = &message.properties;
    let texts = [it.message_id(), it.expiration(), it.reply_to(), it.content_type()];
    assert_eq!(
        texts.map(|text| text.clone().unwrap().to_string()),
        ["m 1", "600000", "answers", "text/csv"]
    );
    assert_eq!(
        (*it.delivery_mode(), *it.priority(), it.timestamp().is_some()),
        (Some(2), Some(3), true)
    );
    let headers = it.headers().as_ref().unwrap().inner();
    assert_eq!(
        headers["X-Tenant"],
        AMQPValue::FieldArray(vec![AMQPValue::LongString("a".into())].into())
    );
    assert!(!headers.contains_key("Cookie"));

    for unfit in ["/k/i/soon/3/t", "/k/i/1/256/t", &format!("/{}/i/1/3/t", "k".repeat(256))] {
        weir.post(unfit).await.expect(400);
    }
    assert_eq!(queue.drain().await, NOTHING);
}

#[tokio::test]
async fn each_mandatory_message_gets_its_own_verdict() {
    let queue = Queue::new().await;
    let settings =
        json!({"exchange": "", "routing_key": "key", "msg_id_key": "id", "mandatory": true});
    let weir = serving(producer("/{key}/{id}", &Broker::shared().url(), &queue, settings)).await;

    let send = async |id: u32| {
        let (key, status) =
            if id.is_multiple_of(2) { (&*queue.name, 200) } else { ("nowhere", 502) };
        weir.post(&format!("/{key}/{id}")).await.expect(status);
    };
    join_all((0..40).map(send)).await;

    assert_eq!(queue.drain().await.len(), 20);
    weir.logs(&["reached no queue", "NO_ROUTE"]).await;
}

#[tokio::test]
async fn a_message_that_the_broker_does_not_store_is_a_failure() {
    let (queue, mut relay) = (
        Queue::undeclared(&Broker::shared().url()).await,
        Relay::start(Broker::shared().address()),
    );
    let full = json!({"queue_arguments": {"x-max-length": 0, "x-overflow": "reject-publish"}, "routing_key": ["full"]});
    let mut publish =
        producer("/{key}", &Broker::url_at(relay.address()), &queue, json!({"routing_key": "key"}));
    publish["timeout"] = "1s".into();
    let weir = Gateway::start(json!({"endpoints": [publish, consumer(&queue, merged(full, json!({"prefetch_count": 1})))]})).await;
    weir.logs_times(2, &["connected to"]).await;

    eventually("the queue is full", async || {
        (weir.post("/full").await.status == 502).then_some(())
    })
    .await;
    weir.logs(&["refusal to store"]).await;

    relay.stall();
    weir.post("/other").await.expect(504);
    relay.cut();
    relay.restore();
    eventually("it is connected again", async || {
        (weir.post("/other").await.status == 200).then_some(())
    })
    .await;
    assert_lacks(&weir.log(), &[":guest"]);
}

#[tokio::test]
async fn a_static_routing_key_is_sent_as_written() {
    let queue = Queue::new().await;
    let settings = json!({"routing_key": "key", "static_routing_key": true});
    let weir = serving(producer("/{key}", &Broker::shared().url(), &queue, settings)).await;

    weir.post("/other").await.expect(200);

    assert_eq!(queue.take().await.routing_key.as_str(), "key");
}

#[tokio::test]
async fn each_request_takes_one_message_and_shapes_it() {
    let queue = Queue::new().await;
    for id in ["1", "2", "3"] {
        queue.publish_one(id, "any", json!({"id": id, "secret": true}).to_string()).await;
    }
    let weir = serving(consumer(&queue, json!({}))).await;

    weir.request("HEAD", "/next").await.expect(405);
    assert_eq!(weir.get("/next").await.expect(200).json(), json!({"id": "1"}));
    assert_eq!(weir.get("/next").await.expect(200).json(), json!({"id": "2"}));

    weir.signal("TERM");
    weir.exited().await.expect_success();
    queue.has_counts(1, 0).await;
    assert_eq!(queue.drain().await, ["3"]);
}

#[tokio::test]
async fn an_empty_queue_times_out_and_costs_no_later_message() {
    let queue = Queue::new().await;
    let weir = serving(merged(consumer(&queue, json!({})), json!({"timeout": "300ms"}))).await;

    weir.get("/next").await.expect(504);

    queue.publish([1]).await;
    let taken = async || Some(weir.get("/next").await).filter(|reply| reply.status == 200);
    assert_eq!(eventually("the message", taken).await.json(), json!({"id": "1"}));
}

#[tokio::test]
async fn an_undecodable_message_is_requeued_unless_nack_discard() {
    let queue = Queue::new().await;
    let weir = serving(consumer(&queue, json!({}))).await;
    queue.publish_one("broken", "any", "{").await;
    weir.get("/next").await.expect(502);
    weir.get("/next").await.expect(502);

    let (queue, dead, amqp) = with_dead_letters(json!({"nack_discard": true})).await;
    let weir = serving(consumer(&queue, amqp)).await;
    queue.publish_one("broken", "any", "{").await;
    weir.get("/next").await.expect(502);
    assert_eq!(dead_id(&dead).await, "broken");
}

#[tokio::test]
async fn a_message_whose_client_hangs_up_goes_to_the_next_unless_auto_ack() {
    for (auto_ack, next) in [(false, "1"), (true, "2")] {
        let (queue, slow) = (Queue::new().await, Backend::replying(Reply::never()));
        let mut endpoint = consumer(&queue, json!({"auto_ack": auto_ack, "prefetch_count": 1}));
        endpoint["backend"].as_array_mut().unwrap().push(json!({"host": [slow.url()]}));
        endpoint["extra_config"] = json!({"proxy": {"sequential": true}});
        let weir = serving(endpoint).await;
        queue.publish([1, 2]).await;

        tokio::select! {
            _ = weir.get("/next") => panic!("the second step never answers"),
            _ = slow.receives(1) => {}
        }

        until("the call is given up", || slow.abandoned() == 1).await;
        slow.on("*", Reply::json(json!({})));
        assert_eq!(weir.get("/next").await.expect(200).json(), json!({"id": next}));
    }
}
