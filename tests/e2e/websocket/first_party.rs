//! `rooms`, `redact` and `ext-auth` on sockets.

use super::*;

async fn command(client: &mut Socket, action: &str, room: &str) -> Value {
    client.send_json(json!({"action": action, "room": room, "data": "hi"})).await;
    client.json().await
}

#[tokio::test]
async fn posts_reach_a_rooms_members_and_nobody_else() {
    let chat = Chat::adjusted(json!({}), |config| with_plugin(config, "rooms", json!({}))).await;
    let (mut ana, ana_id) = chat.join("/ws/a").await;
    let (mut bo, _) = chat.join("/ws/b").await;
    let (mut outsider, _) = chat.join("/ws/a").await;
    for member in [&mut ana, &mut bo] {
        assert_eq!(command(member, "join", "tea").await["event"], "joined");
    }

    let post = json!({"event": "message", "room": "tea", "from": ana_id, "data": "hi"});
    assert_eq!([command(&mut ana, "post", "tea").await, bo.json().await], [post.clone(), post]);
    assert_eq!(command(&mut outsider, "post", "tea").await["error"], "not a member");

    assert_eq!(command(&mut bo, "leave", "tea").await["event"], "left");
    chat.backend.send(json!({"session": {"room:tea": "member"}}), "from the backend");
    assert_eq!(ana.text().await, "from the backend");
    chat.reaches([&mut ana, &mut bo, &mut outsider]).await;

    ana.send("not a command").await;
    assert_eq!(chat.backend.next().await["session"]["room:tea"], "member");
}

#[tokio::test]
async fn redact_masks_messages_in_both_directions() {
    let settings = json!({"fields": ["password"], "mask": "***"});
    let chat = Chat::adjusted(json!({}), |config| with_plugin(config, "redact", settings)).await;
    let (mut client, _) = chat.join("/ws/a").await;
    let (secret, masked) = (r#"{"a":{"password":"x"}}"#, r#"{"a":{"password":"***"}}"#);

    client.send(secret).await;
    chat.backend.broadcast(secret);
    chat.backend.send_raw(secret);

    assert_eq!([chat.backend.text().await, client.text().await, client.text().await], [masked; 3]);
}

/// `ana:s3cret`
const ANA: &str = "Basic YW5hOnMzY3JldA==";

async fn guarded(check: &str, websocket: Value) -> (Chat, Backend) {
    let service = Backend::start();
    service.on_call("/check", |call| match call.header("authorization") {
        Some(ANA) => Reply::ok().header("x-user", "u1"),
        _ => Reply::status(401),
    });
    let url = format!("{}/check", service.url());
    let settings =
        json!({"url": url, "check": check, "identity_headers": ["x-user"], "timeout": "15s"});
    let chat = Chat::adjusted(websocket, |config| {
        let mut config = with_plugin(config, "ext-auth", settings);
        config["plugins"]["ext-auth"]["allow_hosts"] = json!([service.url()]);
        config
    });
    (chat.await, service)
}

#[tokio::test]
async fn ext_auth_checks_a_handshake_that_no_session_follows() {
    for check in ["all", "sessions"] {
        let (chat, _service) = guarded(check, json!({})).await;
        chat.weir.socket("/ws/a").header("x-user", "forged").reply().await.expect(401);

        let _client = chat.weir.socket("/ws/a").header("authorization", ANA).await;

        assert_eq!(chat.backend.next().await["session"]["x-user"], "u1");
    }
}

#[tokio::test]
async fn ext_auth_checks_sessions() {
    let (chat, _service) =
        guarded("sessions", json!({"session": {"new_token_wait_time": "1m"}})).await;
    let mut stranger = chat.weir.socket("/ws/a").await;
    assert_eq!(log_in(&mut stranger, "ana", "guess").await["meta"]["status"], 403);
    assert_eq!(stranger.closed().await, 1008);

    let mut client = chat.weir.socket("/ws/a").await;
    assert_eq!(log_in(&mut client, "ana", "s3cret").await["meta"]["status"], 200);

    let session = chat.backend.next().await["session"].take();
    assert_eq!([&session["Username"], &session["x-user"]], ["ana", "u1"]);
}

#[tokio::test]
async fn ext_auth_vouches_for_no_name_that_it_did_not_check() {
    for (users, username) in [(Value::Null, Value::Null), (json!({"bo": "b0"}), json!("bo"))] {
        let session = json!({"new_token_wait_time": "1m", "users": users});
        let (chat, _service) = guarded("requests", json!({"session": session})).await;
        let mut client = chat.weir.socket("/ws/a").header("authorization", ANA).await;

        assert_eq!(log_in(&mut client, "bo", "b0").await["meta"]["status"], 200);

        let session = chat.backend.next().await["session"].take();
        assert_eq!([&session["Username"], &session["x-user"]], [&username, &json!("u1")]);
    }
}
