//! Each socket hook, with compiled plugins that behave and ones that do not.

use super::*;

async fn with(file: &str, settings: Value, websocket: Value) -> Chat {
    Chat::adjusted(websocket, |config| with_plugin(config, file, settings)).await
}

async fn panicking_in(hook: &str, websocket: Value) -> Chat {
    with("misbehave", json!({"does": "panic", "hook": hook, "when": "boom"}), websocket).await
}

#[tokio::test]
async fn a_request_hook_guards_the_handshake_and_adds_headers() {
    let refusing = with("probe", json!({"request": [["respond", 401, "no"]]}), json!({})).await;
    assert_eq!(refusing.weir.socket("/ws/a").reply().await.expect(401).text(), "no");

    let chat =
        with("probe", json!({"request": [["set-header", "x-plan", "gold"]]}), json!({})).await;
    let _client = chat.weir.socket("/ws/a").header("x-plan", "forged").await;
    assert_eq!(chat.backend.next().await["headers"], json!({"X-Plan": ["gold"]}));
}

#[tokio::test]
async fn the_open_hook_accepts_refuses_or_closes() {
    let chat = with("usher", json!({}), json!({})).await;
    chat.weir.socket("/ws/a?refuse=1").reply().await.expect(403);
    assert_eq!(chat.weir.socket("/ws/a?close=1").await.closed().await, 4403);

    let mut client = chat.weir.socket("/ws/a?name=ana").await;

    assert_eq!(client.text().await, "welcome");
    assert_eq!(chat.backend.next().await["session"]["Name"], "ana");
}

#[tokio::test]
async fn the_message_hook_forwards_replies_routes_drops_or_closes() {
    let chat = with("usher", json!({}), json!({})).await;
    let (mut ana, _) = chat.join("/ws/a?name=ana").await;
    let (mut bo, _) = chat.join("/ws/a?name=bo").await;
    assert_eq!([ana.text().await, bo.text().await], ["welcome"; 2]);

    for command in ["drop", "whoami", "tell bo", "shout this"] {
        ana.send(command).await;
    }

    assert_eq!(ana.text().await, "ana, after a handshake");
    assert_eq!(bo.text().await, "told by ana");
    assert_eq!(chat.backend.text().await, "THIS");
    ana.send("kick").await;
    assert_eq!(ana.closed().await, 4000);
    assert_eq!(bo.text().await, "ana left with 4000");
}

#[tokio::test]
async fn the_backend_hook_runs_once_a_message_and_may_reroute_or_drop_it() {
    let chat = with("usher", json!({}), json!({})).await;
    let (mut ana, _) = chat.join("/ws/a?name=ana").await;
    let (mut bo, _) = chat.join("/ws/a?name=bo").await;
    assert_eq!([ana.text().await, bo.text().await], ["welcome"; 2]);

    ["count", "drop", "only bo", "count"].iter().for_each(|body| chat.backend.broadcast(body));

    assert_eq!([ana.text().await, ana.text().await], ["1", "2"]);
    assert_eq!([bo.text().await, bo.text().await, bo.text().await], ["1", "only bo", "2"]);
    drop(bo);
    assert_eq!(ana.text().await, "bo left with 1006");
}

#[tokio::test]
async fn what_the_open_hook_sends_waits_for_the_session() {
    let chat = with("usher", json!({}), json!({"session": {"new_token_wait_time": "1m"}})).await;
    let mut client = chat.weir.socket("/ws/a").await;

    assert_eq!(log_in(&mut client, "ana", "").await["meta"]["status"], 200);

    assert_eq!(client.text().await, "welcome");
}

#[tokio::test]
async fn hooks_run_in_direct_mode_too() {
    let backend = SocketBackend::start();
    let config = config(backend.url(), json!({"enable_direct_communication": true}));
    let weir = Gateway::start(with_plugin(config, "usher", json!({}))).await;
    let (mut ana, mut server) = (weir.socket("/ws/a?name=ana").await, backend.accept().await);
    let mut bo = weir.socket("/ws/a?name=bo").await;
    assert_eq!([ana.text().await, bo.text().await], ["welcome"; 2]);

    ana.send(b"shout this".to_vec()).await;
    assert_eq!(server.next().await, Some(b"THIS".to_vec().into()));
    for body in ["drop", "only bo", "count"] {
        server.send(body).await;
    }
    assert_eq!([ana.text().await, bo.text().await], ["1", "only bo"]);

    // The close hook follows the open hook even when no socket comes of it.
    drop(backend);
    weir.socket("/ws/a?name=cy").reply().await.expect(502);
    while ana.text().await != "cy left with 1006" {}
}

#[tokio::test]
async fn idle_sockets_hold_no_instance() {
    let chat = Chat::adjusted(json!({}), |config| {
        let mut config = with_plugin(config, "usher", json!({}));
        config["plugins"]["usher"]["limits"]["instances"] = 1.into();
        config
    })
    .await;
    let mut clients = Vec::new();
    for _ in 0..20 {
        clients.push(chat.join("/ws/a").await.0);
    }
    for client in &mut clients {
        client.send("shout hi").await;
        assert_eq!(chat.backend.text().await, "HI");
    }
}

#[tokio::test]
async fn a_trap_on_a_clients_message_closes_that_client_alone() {
    for has_details in [false, true] {
        let chat =
            panicking_in("client-message", json!({"return_error_details": has_details})).await;
        let (mut offender, id) = chat.join("/ws/a").await;
        let (mut bystander, _) = chat.join("/ws/a").await;

        offender.send("boom").await;

        if has_details {
            assert_eq!(offender.json().await, json!({"error": "a plugin failed"}));
        }
        assert_eq!(offender.closed().await, 1011);
        assert_eq!(chat.backend.event("disconnected").await, id);
        bystander.send("fine").await;
        assert_eq!(chat.backend.text().await, "fine");
        chat.weir.logs(&["misbehave", "client-message", "on purpose"]).await;
    }
}

#[tokio::test]
async fn a_skipped_plugin_leaves_the_message_as_it_was() {
    let chat = Chat::adjusted(json!({}), |config| {
        let deed = json!({"does": "edit-then-panic", "hook": "client-message"});
        let mut config = with_plugin(config, "misbehave", deed);
        config["plugins"]["misbehave"]["on_error"] = "skip".into();
        config
    })
    .await;
    let (mut client, _) = chat.join("/ws/a").await;

    client.send("whole").await;

    assert_eq!(chat.backend.text().await, "whole");
}

#[tokio::test]
async fn a_trap_on_a_backends_message_drops_that_message_alone() {
    let chat = panicking_in("backend-message", json!({})).await;
    let (mut client, _) = chat.join("/ws/a").await;

    chat.backend.broadcast("boom");

    chat.reaches([&mut client]).await;
    assert_eq!(chat.backend.connections(), 1);
}

#[tokio::test]
async fn a_trap_while_opening_lets_nobody_in() {
    let chat = panicking_in("socket-open", json!({})).await;
    chat.weir.socket("/ws/a?boom").reply().await.expect(500);
    chat.join("/ws/a").await;

    let chat =
        panicking_in("session-open", json!({"session": {"new_token_wait_time": "1m"}})).await;
    let mut client = chat.weir.socket("/ws/a").await;
    let meta = json!({"action": "create-session", "client_id": "c", "username": "boom"});
    client.send_json(said(meta, Value::Null)).await;
    assert_eq!(client.closed().await, 1011);
}

#[tokio::test]
async fn a_trap_while_closing_still_frees_the_client() {
    let chat = panicking_in("socket-close", json!({})).await;
    let (client, id) = chat.join("/ws/boom").await;

    drop(client);

    assert_eq!(chat.backend.event("disconnected").await, id);
    chat.weir.logs(&["misbehave", "socket-close"]).await;
}
