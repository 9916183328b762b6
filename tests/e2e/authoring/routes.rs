//! `weir routes`.

use weir_tests::*;

use crate::plugins::{attach, declare};

fn config(service: &Backend) -> Value {
    let validator = json!({"alg": "RS256", "jwk_url": service.url(), "disable_jwk_security": true});
    let credentials =
        json!({"client_id": "a", "client_secret": "hunter2", "token_url": service.url()});
    let broker = format!("amqp://ana:hunter2@{}/shop", service.address());
    json!({
        "host": [service.url()],
        "plugins": {
            "stamp": declare("headers", json!({"request": {"set": {"x-key": "hunter2"}}})),
            "mask": declare("redact", json!({"fields": ["pin"]})),
            "rooms": declare("rooms", json!({})),
        },
        "extra_config": {"security/cors": {"allow_origins": ["*"]}, "plugin/wasm": ["rooms", "stamp"]},
        "endpoints": [
            {
                "endpoint": "/orders/{id}",
                "extra_config": {
                    "plugin/wasm": ["mask"],
                    "qos/ratelimit/router": {"client_max_rate": 5},
                    "auth/validator": validator,
                    "proxy": {"sequential": true},
                },
                "backend": [
                    attach(json!({
                        "name": "orders",
                        "url_pattern": "/${HOOK}?id={id}&key=hunter2",
                        "extra_config": {"auth/client-credentials": credentials, "qos/circuit-breaker": {}},
                    }), json!(["stamp"])),
                    {
                        "url_pattern": "/copy",
                        "extra_config": {"proxy": {"shadow": true}, "auth/client-credentials": {"is_disabled": true}},
                    },
                    {"host": [broker], "extra_config": {"backend/amqp/producer": {"exchange": "audit"}}},
                ],
            },
            {
                "endpoint": "/chat",
                "extra_config": {"websocket": {"session": {"users": {"ana": "hunter2"}}}},
                "backend": [{"host": [format!("ws://{}", service.address())], "url_pattern": "/ws", "disable_host_sanitize": true}],
            },
        ],
        "async_agent": [{
            "name": "billing",
            "extra_config": {"async/amqp": {"host": format!("{broker}?heartbeat=5"), "name": "bills"}},
            "backend": [{"url_pattern": "/bill"}],
        }],
    })
}

const EXPECTED: &str = r#"GET /orders/{id}
  guard    security/cors
  guard    qos/ratelimit/router (client)
  guard    auth/validator
  plugin   stamp
  plugin   mask
  step 0   GET /${HOOK}?id={id}&key=*** at http://HOST (orders)
    plugin stamp
    policy qos/circuit-breaker
    policy auth/client-credentials
  shadow   GET /copy at http://HOST
  step 1   publish to exchange "audit" at amqp://HOST/shop

GET /chat (WebSocket, multiplexed, with sessions)
  guard    security/cors
  plugin   rooms
  plugin   stamp
  backend  GET /ws at ws://HOST

agent billing (queue "bills" at amqp://HOST/shop?heartbeat=***)
  plugin   stamp
  backend  POST /bill at http://HOST
"#;

#[tokio::test]
async fn lists_what_runs_in_order_with_no_secret_and_no_connection() {
    let service = Backend::start();
    let setup = Setup::new(config(&service)).env("HOOK", "hunter2-hook");

    let outcome = setup.weir(&["routes", "-c", "weir.json"]).await.expect_success();

    assert_eq!(outcome.stdout.replace(&service.address().to_string(), "HOST"), EXPECTED);
    assert_lacks(&outcome.stderr, &["hunter2"]);
    assert_eq!(service.connections(), 0);
}

#[tokio::test]
async fn config_only_needs_no_plugin_file() {
    let mut config = config(&Backend::start());
    config["plugins"]["mask"]["path"] = json!("gone.wasm");
    let setup = Setup::new(config).env("HOOK", "hook");

    setup.weir(&["routes", "-c", "weir.json"]).await.expect_failure(&["gone.wasm"]);
    let outcome =
        setup.weir(&["routes", "-c", "weir.json", "--config-only"]).await.expect_success();

    assert_contains(&outcome.stdout, &["  plugin   rooms\n  plugin   stamp\n  plugin   mask\n"]);
}
