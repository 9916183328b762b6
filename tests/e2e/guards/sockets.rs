//! Guards on WebSocket handshakes.

use super::*;

async fn socket_behind(root: Value, namespaces: Value) -> (Multiplexed, Gateway) {
    let backend = Multiplexed::start();
    let mut endpoint =
        crate::websocket::endpoint(&[backend.url()], json!({"input_headers": ["X-User"]}));
    endpoint["extra_config"] = merged(endpoint["extra_config"].take(), namespaces);
    (backend, Gateway::start(json!({"extra_config": root, "endpoints": [endpoint]})).await)
}

#[tokio::test]
async fn a_handshake_needs_a_token_whose_claims_reach_the_backend() {
    let provider = Provider::start();
    let validator =
        provider.validator(json!({"roles": ["a"], "propagate_claims": [["sub", "X-User"]]}));
    let (backend, weir) = socket_behind(json!({}), json!({"auth/validator": validator})).await;
    let open = |claims| weir.socket("/ws/a").header("authorization", &provider.key.bearer(claims));

    weir.socket("/ws/a").reply().await.expect(401);
    open(json!({})).reply().await.expect(403);
    let mut client = open(json!({"sub": "ana", "roles": ["a"]})).header("x-user", "root").await;

    client.send("hello").await;
    assert_eq!(backend.next().await["headers"], json!({"X-User": ["ana"]}));
}

#[tokio::test]
async fn a_foreign_origin_cannot_open_a_socket() {
    let cors = json!({"security/cors": {"allow_origins": ["https://app.test"]}});
    for (root, own) in [(cors.clone(), json!({})), (json!({}), cors)] {
        let (_backend, weir) = socket_behind(root, own).await;

        for (origin, status) in
            [("https://other.test", 403), ("https://app.test", 101), (&weir.url(), 101)]
        {
            weir.socket("/ws/a").header("origin", origin).reply().await.expect(status);
        }
        weir.socket("/ws/a").reply().await.expect(101);
    }
}

#[tokio::test]
async fn handshakes_meet_the_bot_detector_and_the_rate_limit() {
    let namespaces = json!({
        "security/bot-detector": {"deny": ["bot"]},
        "qos/ratelimit/router": per_client(1, json!({})),
    });
    let (_backend, weir) = socket_behind(json!({}), namespaces).await;

    for (agent, status) in [("bot", 403), ("app", 101), ("app", 429)] {
        weir.socket("/ws/a").header("user-agent", agent).reply().await.expect(status);
    }
}
