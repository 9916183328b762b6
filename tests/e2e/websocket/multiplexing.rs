//! Envelopes, and whom they reach.

use super::*;

#[tokio::test]
async fn all_clients_share_one_connection_that_starts_with_the_greeting() {
    let backend = SocketBackend::start();
    let weir = Gateway::start(config(backend.url(), json!({}))).await;
    let mut shared = backend.greet().await;
    assert_eq!(shared.target, "/ws");

    let mut uuids = std::collections::HashSet::new();
    for _ in 0..20 {
        let mut client = weir.socket("/ws/krakend?a=1").await;
        client.send("Hello World!").await;

        // No event comes first, and none for the client before.
        let envelope = shared.json().await;
        let uuid = envelope["session"]["uuid"].as_str().unwrap();
        let session = json!({"uuid": uuid, "Room": "krakend"});
        assert_eq!(
            envelope,
            json!({"url": "/ws/krakend", "session": session, "body": "SGVsbG8gV29ybGQh"})
        );
        assert!(uuid.len() == 36 && uuids.insert(uuid.to_owned()));
    }
    assert_eq!(backend.connections(), 1);
}

#[tokio::test]
async fn url_and_every_session_pair_must_match() {
    let chat = Chat::start(json!({})).await;
    let (mut ana, ana_id) = chat.join("/ws/a").await;
    let (mut bo, _) = chat.join("/ws/a").await;
    let (mut cy, _) = chat.join("/ws/b%20c").await;

    for (filter, body) in [
        (json!({"session": {"uuid": ana_id}}), "uuid"),
        (json!({"url": "/ws/a"}), "url"),
        (json!({"session": {"Room": "b c"}}), "pair"),
        (json!({"url": "/ws/a", "session": {"uuid": ana_id, "Room": "a"}}), "all three"),
        (json!({"url": "/ws/b%20c", "session": {"uuid": ana_id}}), "nobody"),
        (json!({"session": {"uuid": ana_id, "Room": "b c"}}), "nobody"),
        (json!({"session": {"room": "a"}}), "nobody"),
        (json!({"session": {"uuid": ""}}), "nobody"),
        (json!({"url": "/ws"}), "nobody"),
    ] {
        chat.backend.send(filter, body);
    }

    assert_eq!(
        [ana.text().await, ana.text().await, ana.text().await],
        ["uuid", "url", "all three"]
    );
    assert_eq!([bo.text().await, cy.text().await], ["url", "pair"]);
    chat.reaches([&mut ana, &mut bo, &mut cy]).await;
}

#[tokio::test]
async fn a_body_is_text_if_it_can_be_and_otherwise_binary() {
    let chat = Chat::start(json!({})).await;
    let (mut client, _) = chat.join("/ws/a").await;

    client.send(vec![0xff, 0, 1]).await;
    assert_eq!(body_of(&chat.backend.next().await), [0xff, 0, 1]);
    for (body, frame) in [
        (&[0xff, 0][..], Frame::from(vec![0xff, 0])),
        ("é".as_bytes(), "é".into()),
        (b"", "".into()),
    ] {
        chat.backend.broadcast(body);
        assert_eq!(client.next().await, Some(frame));
    }
}

#[tokio::test]
async fn order_holds_for_each_sender_and_each_recipient() {
    let backend = Multiplexed::echoing_on(&Port::reserve());
    let weir = Gateway::start(config(backend.url(), json!({"message_buffer_size": 4}))).await;

    let talk = async |name: usize| {
        let mut client = weir.socket("/ws/a").await;
        for number in 0..200 {
            client.send(format!("{name} {number}")).await;
        }
        for number in 0..200 {
            assert_eq!(client.text().await, format!("{name} {number}"));
        }
    };
    futures_util::future::join_all((0..5).map(talk)).await;
}

#[tokio::test]
async fn events_carry_url_session_and_an_empty_body() {
    let chat = Chat::start(json!({})).await;
    let mut client = chat.weir.socket("/ws/a").await;
    let connected = chat.backend.next().await;
    let session = json!({"uuid": connected["session"]["uuid"], "Room": "a"});
    let event = |name| json!({"url": "/ws/a", "session": session, "event": name, "body": ""});
    assert_eq!(connected, event("connected"));

    client.send("last words").await;
    client.close(4000, "bye").await;

    assert_eq!(client.closed().await, 4000);
    assert_eq!(chat.backend.text().await, "last words");
    assert_eq!(chat.backend.next().await, event("disconnected"));
}

#[tokio::test]
async fn each_event_has_its_own_switch() {
    let chat = Chat::start(json!({"connect_event": false})).await;
    drop(chat.weir.socket("/ws/a").await);
    chat.backend.event("disconnected").await;

    let chat = Chat::start(json!({"disconnect_event": false})).await;
    let (mut first, _) = chat.join("/ws/a").await;
    first.close(1000, "").await;
    first.closed().await;
    chat.join("/ws/a").await;
}

async fn headers_passed(own: Value, of_endpoint: Value) -> Value {
    let chat = Chat::adjusted(json!({"input_headers": own}), |mut config| {
        config["endpoints"][0]["input_headers"] = of_endpoint;
        config
    })
    .await;
    let handshake = chat.weir.socket("/ws/a").header("x-tag", "1").header("x-tag", "2");
    let mut client = handshake.header("cookie", "a=b").header("x-forwarded-for", "10.0.0.1").await;
    client.send("hi").await;
    let (event, message) = (chat.backend.next().await, chat.backend.next().await);
    assert_eq!(event.get("headers"), message.get("headers"));
    message.get("headers").cloned().unwrap_or("absent".into())
}

#[tokio::test]
async fn only_allowed_headers_travel_in_envelopes() {
    let (cookie, both) =
        (json!({"Cookie": ["a=b"]}), json!({"Cookie": ["a=b"], "X-Tag": ["1", "2"]}));
    assert_eq!(headers_passed(json!(["Cookie", "Authorization"]), json!(["*"])).await, cookie);
    assert_eq!(headers_passed(json!(["*"]), json!([])).await, both);
    assert_eq!(headers_passed(json!(["Cookie", "X-Tag"]), json!(["Cookie"])).await, cookie);
    assert_eq!(headers_passed(json!(["Upgrade", "Sec-WebSocket-Key"]), json!([])).await, "absent");
    assert_eq!(headers_passed(json!([]), json!(["*"])).await, "absent");
}

#[tokio::test]
async fn an_unrecognized_message_is_broadcast_unless_that_is_off() {
    let chat = Chat::start(json!({})).await;
    let (mut client, _) = chat.join("/ws/a").await;
    for text in ["plain", r#"{"price": 1}"#, r#"{"body": "not base64"}"#] {
        chat.backend.send_raw(text);
        assert_eq!(client.text().await, text);
    }

    let chat = Chat::start(json!({"broadcast_unrecognized": false})).await;
    let (mut client, _) = chat.join("/ws/a").await;
    chat.backend.send_raw("plain");
    chat.reaches([&mut client]).await;
    chat.weir.logs(&["WARN", "broadcast_unrecognized"]).await;
}

#[tokio::test]
async fn the_gateway_picks_a_listed_subprotocol() {
    let chat = Chat::start(json!({"subprotocols": ["v1", "v2"]})).await;
    for (offer, picked) in [("v3, v2, v1", Some("v2")), ("v3", None)] {
        let client = chat.weir.socket("/ws/a").header("sec-websocket-protocol", offer).await;
        assert_eq!(client.header("sec-websocket-protocol"), picked);
    }
}

#[tokio::test]
async fn messages_pass_whole_whatever_the_size_of_the_buffers() {
    for (buffer, largest) in [(1, 70_000), (4096, 3_200_000), (1 << 20, 70_000)] {
        let backend = Multiplexed::echoing_on(&Port::reserve());
        let settings = json!({
            "read_buffer_size": buffer, "write_buffer_size": buffer, "max_message_size": largest,
        });
        let weir = Gateway::start(config(backend.url(), settings)).await;
        let mut client = weir.socket("/ws/a").await;

        let sizes = [largest, 0, 125, 126, 65_535, 65_536, 1];
        for size in sizes {
            client.send("x".repeat(size)).await;
        }
        for size in sizes {
            assert!(client.text().await == "x".repeat(size), "{size} through {buffer}");
        }
    }
}

#[tokio::test]
async fn both_sides_may_speak_tls() {
    let authority = Authority::generate();
    let identity = authority.issue_for_loopback();
    let backend = SocketBackend::start_tls(identity.server_config());
    let tls = json!({
        "tls": {"public_key": "cert.pem", "private_key": "key.pem"},
        "client_tls": {"ca_certs": ["ca.pem"]},
    });
    let setup =
        Setup::new(merged(config(backend.url(), json!({})), tls)).file("ca.pem", authority.pem());
    let setup =
        setup.file("cert.pem", identity.certificate_pem()).file("key.pem", identity.key_pem());
    let weir = setup.start().await;
    let mut shared = backend.greet().await;
    let mut client =
        weir.client().tls(authority.client_config(), "localhost").socket("/ws/a").await;

    client.send("secret").await;
    let envelope = shared.json().await;
    shared.send_json(envelope).await;
    assert_eq!(client.text().await, "secret");

    let distrustful = Gateway::start(config(backend.url(), json!({}))).await;
    distrustful.logs(&["Unable to connect", "wss://", "certificate"]).await;
}

#[tokio::test]
async fn an_idle_client_does_not_keep_the_memory_of_its_largest_message() {
    let drop_all = |config| with_plugin(config, "usher", json!({}));
    let chat = Chat::adjusted(json!({"max_message_size": "1MiB"}), drop_all).await;
    let (mut clients, mut before) = (Vec::new(), 0);

    for number in 0..70 {
        let (mut client, _) = chat.join("/ws/a").await;
        client.send("x".repeat(1 << 20)).await;
        client.send("shout done").await;
        assert_eq!(chat.backend.text().await, "DONE");
        clients.push(client);
        before = if number == 10 { chat.weir.memory_kib() } else { before };
    }

    let growth = chat.weir.memory_kib().saturating_sub(before);
    assert!(growth < 30 << 10, "{growth} KiB more for 60 clients");
}
