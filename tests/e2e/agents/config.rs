//! What `weir check` says of agents and AMQP backends. It connects to nothing.

use super::*;

const URL: &str = "amqp://ana:hunter2@127.0.0.1:1/";

fn with_agent(amqp: Value, extra: Value, changes: Value) -> Setup {
    let extra =
        merged(json!({"async/amqp": merged(json!({"host": URL, "name": "q"}), amqp)}), extra);
    let agent = json!({"backend": [{"host": ["127.0.0.1:1"]}], "extra_config": extra});
    Setup::new(json!({"async_agent": [merged(agent, changes)]}))
}

#[tokio::test]
async fn a_broken_agent_is_an_error_that_names_the_cause() {
    let none = || json!({});
    let consumer = json!({"backend/amqp/consumer": {"name": "q"}});
    let cached_producer = json!({"backend/amqp/producer": {}, "qos/http-cache": {}});
    for (setup, cause) in [
        (with_agent(none(), json!({"async/amqp": null}), none()), "needs `async/amqp`"),
        (with_agent(none(), none(), json!({"backend": []})), "needs a `backend`"),
        (with_agent(json!({"name": null}), none(), none()), "`name` is missing"),
        (with_agent(json!({"name": "q".repeat(256)}), none(), none()), "at most 255 bytes"),
        (
            with_agent(json!({"host": "http://ana:hunter2@b"}), none(), none()),
            "amqp:// or amqps://",
        ),
        (with_agent(none(), json!({"security/cors": {}}), none()), "has no meaning here"),
        (with_agent(none(), json!({"auth/validator": {}}), none()), "has no meaning here"),
        (
            with_agent(none(), json!({"qos/ratelimit/router": {"client_max_rate": 1}}), none()),
            "an agent has none",
        ),
        (with_agent(none(), json!({"websocket": {}}), none()), "it goes on an endpoint"),
        (
            with_agent(
                none(),
                none(),
                json!({"backend": [{"host": [URL], "extra_config": consumer}]}),
            ),
            "no client",
        ),
        (
            with_agent(
                none(),
                none(),
                json!({"backend": [{"host": [URL], "extra_config": cached_producer}]}),
            ),
            "is for HTTP backends",
        ),
    ] {
        let outcome = setup.check(&[]).await.expect_failure(&["async_agent[0]", cause]);
        assert_lacks(&outcome.stderr, &["hunter2"]);
    }
}

#[tokio::test]
async fn a_key_that_cannot_do_its_work_warns() {
    let none = || json!({});
    let producer = json!({"backend/amqp/producer": {"routing_key": "orders"}});
    for (amqp, changes, warning) in [
        (json!({"prefetch_size": 100}), none(), "prefetch_size"),
        (none(), json!({"consumer": {"workers": 11}}), "`prefetch_count` is 10"),
        (none(), json!({"consumer": {"topic": "a.*"}}), "without an `exchange`"),
        (json!({"max_attempts": 3, "nack_discard": true}), none(), "retries nothing"),
        (
            none(),
            json!({"backend": [{"host": [URL], "extra_config": producer}]}),
            "static_routing_key",
        ),
    ] {
        let setup = with_agent(amqp, none(), changes);
        setup.check(&[]).await.expect_success();
        setup.check(&["--strict"]).await.expect_failure(&[warning]);
    }
}
