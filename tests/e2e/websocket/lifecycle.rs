//! Sockets across reloads, and at the end.

use super::*;

async fn reload(weir: &Gateway, config: Value) {
    let count = weir.log_lines(&["reloaded"]).len();
    weir.setup().write_config(config);
    weir.signal("HUP");
    weir.logs_times(count + 1, &["reloaded"]).await;
}

#[tokio::test]
async fn an_unchanged_endpoint_keeps_its_sockets_and_takes_the_new_plugins() {
    let chat = Chat::start(json!({})).await;
    let (mut client, id) = chat.join("/ws/a").await;
    let same = || config(chat.backend.url(), with_events(json!({})));

    reload(&chat.weir, with_plugin(same(), "usher", json!({}))).await;

    client.send("shout hi").await;
    let envelope = chat.backend.next().await;
    assert_eq!((body_of(&envelope), &envelope["session"]["uuid"]), (b"HI".into(), &json!(id)));
    chat.weir.socket("/ws/a?refuse=1").reply().await.expect(403);

    reload(&chat.weir, same()).await;

    client.send("shout hi").await;
    assert_eq!(chat.backend.text().await, "shout hi");
    assert_eq!(chat.backend.connections(), 1);
}

#[tokio::test]
async fn a_changed_or_removed_endpoint_closes_its_sockets() {
    let chat = Chat::start(json!({})).await;
    let changed = config(chat.backend.url(), with_events(json!({"max_message_size": 9})));

    for next in [changed, json!({"endpoints": []})] {
        let (mut client, id) = chat.join("/ws/a").await;
        reload(&chat.weir, next).await;
        assert_eq!(client.closed().await, 1001);
        assert_eq!(chat.backend.event("disconnected").await, id);
    }

    chat.weir.socket("/ws/a").reply().await.expect(404);
    assert_eq!(chat.backend.connections(), 2);
}

#[tokio::test]
async fn a_stop_closes_clients_and_then_the_backend_with_1001() {
    let backend = SocketBackend::start();
    let settings = with_events(json!({"session": {"new_token_wait_time": "1m"}}));
    let weir = Gateway::start(config(backend.url(), settings)).await;
    let mut shared = backend.greet().await;
    let (mut inside, mut outside) = (weir.socket("/ws/a").await, weir.socket("/ws/a").await);
    let _never_answers = weir.socket("/ws/a").await;
    log_in(&mut inside, "", "").await;
    assert_eq!(shared.json().await["event"], "connected");

    weir.signal("TERM");

    assert_eq!((inside.closed().await, outside.closed().await), (1001, 1001));
    assert_eq!(shared.json().await["event"], "disconnected");
    assert_eq!(shared.closed().await, 1001);
    assert_lacks(&weir.exited().await.expect_success().stdout, &["cut off"]);
}

#[tokio::test]
async fn a_stop_closes_both_ends_in_direct_mode() {
    let backend = SocketBackend::start();
    let weir =
        Gateway::start(config(backend.url(), json!({"enable_direct_communication": true}))).await;
    let (mut client, mut server) = (weir.socket("/ws/a").await, backend.accept().await);

    weir.signal("TERM");

    assert_eq!((client.closed().await, server.closed().await), (1001, 1001));
    weir.exited().await.expect_success();
}

#[tokio::test]
async fn a_stop_does_not_wait_for_a_backend_that_is_down() {
    let port = Port::reserve();
    let weir = Gateway::start(config(format!("ws://{}", port.address()), json!({}))).await;
    let mut client = weir.socket("/ws/a").await;
    client.send("never delivered").await;
    weir.logs(&["wait for the backend"]).await;

    weir.signal("TERM");

    assert_eq!(client.closed().await, 1001);
    weir.exited().await.expect_success();
    assert_contains(&weir.log(), &["Writing request: empty connection"]);
    assert_lacks(&weir.log(), &["cut off"]);
}
