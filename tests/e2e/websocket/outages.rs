//! A backend that goes away, and may come back.

use std::time::Instant;

use super::*;

/// The gateway reaches the backend through the relay.
async fn through_relay(settings: Value) -> (Chat, Relay) {
    let backend = Multiplexed::start();
    let relay = Relay::start(backend.address());
    let weir =
        Gateway::start(config(format!("ws://{}", relay.address()), with_events(settings))).await;
    (Chat { weir, backend }, relay)
}

async fn take_down(chat: &Chat, relay: &mut Relay) {
    relay.refuse().await;
    chat.weir.logs(&["WARN", "Reading from the connection"]).await;
}

/// Returns once the gateway has read all that the client sent before.
async fn is_read(client: &mut Socket) {
    client.send(Frame::Ping("read?".into())).await;
    while client.frame().await.unwrap() != Frame::Pong("read?".into()) {}
}

#[tokio::test]
async fn clients_stay_and_their_messages_wait_in_order() {
    let (chat, mut relay) = through_relay(json!({"message_buffer_size": 3})).await;
    let (mut early, early_id) = chat.join("/ws/a").await;
    let (leaves, leaves_id) = chat.join("/ws/a").await;
    take_down(&chat, &mut relay).await;

    drop(leaves);
    let mut late = chat.weir.socket("/ws/a").await;
    for number in 0..10 {
        early.send(number.to_string()).await;
    }
    chat.weir.logs(&["ERROR", "Unable to renew the connection", "refused"]).await;
    chat.weir.logs(&["WARN", "wait for the backend"]).await;
    relay.restore();

    assert_eq!(chat.backend.event("connected").await, early_id);
    assert_ne!(chat.backend.event("connected").await, leaves_id);
    let mut bodies = String::new();
    for _ in 0..11 {
        let envelope = chat.backend.next().await;
        match envelope["event"].as_str() {
            None => bodies += &String::from_utf8(body_of(&envelope)).unwrap(),
            Some(event) => {
                assert!(event == "disconnected" && envelope["session"]["uuid"] == leaves_id)
            }
        }
    }
    assert_eq!(bodies, "0123456789");
    chat.reaches([&mut early, &mut late]).await;
}

#[tokio::test]
async fn a_client_that_came_in_an_outage_and_left_before_its_turn_is_announced_once() {
    let backend = SocketBackend::start();
    let settings =
        json!({"max_message_size": "8MiB", "read_buffer_size": "1MiB", "write_wait": "1m"});
    let weir = Gateway::start(config(backend.url(), with_events(settings))).await;
    // More than the backend's socket takes, so that all that comes later stays in the gateway.
    let mut blocker = weir.socket("/ws/blocker").await;
    blocker.send(vec![0; 8 << 20]).await;
    is_read(&mut blocker).await;
    let mut brief = weir.socket("/ws/brief").await;
    is_read(&mut brief).await;

    let mut shared = backend.greet().await;
    let mut next = async || {
        let mut envelope = shared.json().await;
        json!([envelope["url"].take(), envelope["event"].take()])
    };
    assert_eq!(next().await, json!(["/ws/blocker", "connected"]));
    assert_eq!(next().await, json!(["/ws/brief", "connected"]));
    let descriptors = weir.open_descriptors();
    drop(brief);
    until("the client is gone", || weir.open_descriptors() < descriptors).await;

    assert_eq!(next().await, json!(["/ws/blocker", null]));
    assert_eq!(next().await, json!(["/ws/brief", "disconnected"]));
}

#[tokio::test]
async fn a_client_past_its_buffer_is_not_read_and_not_blamed_for_it() {
    let port = Port::reserve();
    let settings = json!({"message_buffer_size": 2, "ping_period": "50ms", "missed_pings": 20});
    let weir = Gateway::start(config(format!("ws://{}", port.address()), settings)).await;
    let mut client = weir.socket("/ws/a").await;

    for frame in ["1".into(), "2".into(), "3".into(), Frame::Ping("unread".into())] {
        client.send(frame).await;
    }
    for _ in 0..25 {
        assert_eq!(client.frame().await, Some(Frame::Ping("".into())));
    }

    let _backend = Multiplexed::echoing_on(&port);
    assert_eq!([client.text().await, client.text().await, client.text().await], ["1", "2", "3"]);
}

#[tokio::test]
async fn when_retries_run_out_the_connection_is_empty_until_a_reload() {
    let (chat, mut relay) = through_relay(json!({"max_retries": 1})).await;
    let (mut client, id) = chat.join("/ws/a").await;
    take_down(&chat, &mut relay).await;

    for message in ["queued", "new"] {
        client.send(message).await;
        assert_eq!(client.text().await, r#"{"error":"empty connection"}"#);
    }
    chat.weir.socket("/ws/a").reply().await.expect(502);
    chat.weir.logs(&["CRITICAL", "Unable to reconnect to the backend", "ws://127.0.0.1"]).await;
    chat.weir.logs_times(2, &["ERROR", "Writing request: empty connection"]).await;
    assert_eq!(chat.weir.log_lines(&["Unable to renew"]).len(), 1);

    relay.restore();
    chat.weir.signal("HUP");

    assert_eq!(chat.backend.event("connected").await, id);
    client.send("again").await;
    assert_eq!(chat.backend.text().await, "again");
    chat.join("/ws/a").await;
}

#[tokio::test]
async fn a_good_connection_starts_the_retries_afresh() {
    let (chat, relay) = through_relay(json!({"max_retries": 1})).await;
    let (_client, id) = chat.join("/ws/a").await;
    for _ in 0..2 {
        relay.cut();
        assert_eq!(chat.backend.event("connected").await, id);
    }
}

#[tokio::test]
async fn hosts_take_turns_and_a_dead_one_is_passed_over() {
    let (first, dead, last) = (SocketBackend::start(), Port::reserve(), SocketBackend::start());
    let hosts = [first.url(), format!("ws://{}", dead.address()), last.url()];
    let weir = Gateway::start(json!({"endpoints": [endpoint(&hosts, json!({}))]})).await;

    for backend in [&first, &last, &first] {
        backend.greet().await.close(1001, "restarting").await;
    }

    assert_eq!((first.connections(), last.connections()), (2, 1));
    assert_lacks(&weir.log(), &["Unable to renew"]);
}

#[tokio::test]
async fn each_strategy_waits_before_it_tries_again() {
    let first_wait = async |(strategy, at_least)| {
        let backend = SocketBackend::start();
        let _weir =
            Gateway::start(config(backend.url(), json!({"backoff_strategy": strategy}))).await;
        let (connection, lost) = (backend.greet().await, Instant::now());
        drop(connection);
        backend.accept().await;
        assert!(lost.elapsed() >= ms(at_least), "{strategy} after {:?}", lost.elapsed());
    };
    let strategies = [
        ("fallback", 1000),
        ("unheard-of", 1000),
        ("linear", 1000),
        ("linear-jitter", 670),
        ("exponential", 2000),
        ("exponential-jitter", 1340),
    ];
    futures_util::future::join_all(strategies.map(first_wait)).await;
}

#[tokio::test]
async fn nothing_is_sent_to_a_backend_that_does_not_say_ok() {
    let backend = SocketBackend::start();
    let weir = Gateway::start(config(backend.url(), json!({}))).await;
    let mut client = weir.socket("/ws/a").await;
    client.send("waits").await;
    is_read(&mut client).await;

    let mut wrong = backend.accept().await;
    assert_eq!(wrong.text().await, GREETING);
    wrong.send("ok").await;

    assert_eq!(wrong.next().await, None);
    weir.logs(&["greeting", "not OK"]).await;
    assert_eq!(body_of(&backend.greet().await.json().await), b"waits");
}

#[tokio::test]
async fn a_greeting_without_an_answer_ends_at_the_endpoints_timeout() {
    let backend = SocketBackend::start();
    let weir =
        Gateway::start(merged(config(backend.url(), json!({})), json!({"timeout": "300ms"}))).await;

    weir.logs(&["greeting got no OK"]).await;
    until("it tries again", || backend.connections() > 1).await;
}

#[tokio::test]
async fn a_backend_that_goes_silent_is_replaced() {
    let backend = SocketBackend::start();
    let settings = json!({"ping_period": "50ms", "pong_wait": "200ms"});
    let weir = Gateway::start(config(backend.url(), settings)).await;

    let _never_read = backend.greet().await;

    weir.logs(&["WARN", "Reading from the connection", "pings went unanswered"]).await;
    backend.greet().await;
}

#[tokio::test]
async fn what_a_stalled_backend_never_got_whole_goes_to_the_next() {
    let backend = SocketBackend::start();
    let settings = json!({"write_wait": "1s", "max_message_size": "1MiB"});
    let weir = Gateway::start(config(backend.url(), settings)).await;
    let mut stalled = backend.greet().await;
    let mut client = weir.socket("/ws/a").await;

    for number in 0..40_u8 {
        client.send(vec![number; 200_000]).await;
    }
    weir.logs(&["WARN", "write_wait"]).await;

    let mut numbers = Vec::new();
    while let Some(Frame::Text(text)) = stalled.next().await {
        numbers.push(body_of(&text.parse().unwrap())[0]);
    }
    let mut next = backend.greet().await;
    while numbers.last() != Some(&39) {
        numbers.push(body_of(&next.json().await)[0]);
    }
    assert_eq!(numbers, Vec::from_iter(0..40));
}

#[tokio::test]
async fn a_backend_that_is_down_at_startup_is_retried_and_holds_readiness_back() {
    let port = Port::reserve();
    let weir = Gateway::start(config(format!("ws://{}", port.address()), json!({}))).await;
    weir.get("/__ready").await.expect(503);
    weir.get("/__health").await.expect(200);

    let backend = Multiplexed::echoing_on(&port);
    weir.has_readiness(200).await;

    drop(backend);
    weir.has_readiness(503).await;
}

#[tokio::test]
async fn require_at_startup_refuses_to_start_without_the_backend() {
    let (port, required) = (Port::reserve(), json!({"require_at_startup": true}));
    let setup = Setup::new(config(format!("ws://user:hunter2@{}", port.address()), required));

    let outcome =
        setup.spawn().exited().await.expect_failure(&["CRITICAL", "/ws/{room}", "refused"]);
    assert_lacks(&(outcome.stdout + &outcome.stderr), &["hunter2", "listening on"]);

    let _backend = Multiplexed::echoing_on(&port);
    setup.start().await;
}

#[tokio::test]
async fn what_waits_is_bounded_however_many_clients_have_left() {
    let port = Port::reserve();
    let settings = json!({"max_message_size": "8MiB", "read_buffer_size": "1MiB"});
    let weir = Gateway::start(config(format!("ws://{}", port.address()), settings)).await;

    // In base64, six of these are 64 MiB.
    for _ in 0..6 {
        let mut client = weir.socket("/ws/a").await;
        client.send(vec![0; 8 << 20]).await;
        is_read(&mut client).await;
    }

    assert_contains(
        &weir.socket("/ws/a").reply().await.expect(503).error(),
        &["too many messages"],
    );
}
