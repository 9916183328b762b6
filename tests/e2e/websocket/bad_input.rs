//! What a client or a backend gets wrong affects nobody else.

use super::*;

/// A short frame with a mask of zeroes. `first` holds the FIN bit and the opcode.
fn masked(first: u8, body: &[u8]) -> Vec<u8> {
    [&[first, 0x80 | body.len() as u8, 0, 0, 0, 0], body].concat()
}

#[tokio::test]
async fn a_client_that_breaks_the_protocol_is_closed_alone() {
    let chat = Chat::start(json!({"max_message_size": 100})).await;
    let (mut bystander, _) = chat.join("/ws/a").await;

    for (bytes, code) in [
        (masked(0x81, &[b'x'; 101]), 1009),
        ([masked(0x01, &[b'x'; 60]), masked(0x80, &[b'x'; 60])].concat(), 1009),
        ([&[0x82, 0xff, 0x7f][..], &[0xff; 11]].concat(), 1009),
        (masked(0x81, &[0xc3, 0x28]), 1007),
        (vec![0x81, 1, b'x'], 1002),
        (masked(0x80, b"continues nothing"), 1002),
        (masked(0xc1, b"compressed"), 1002),
        (masked(0x83, b"no such opcode"), 1002),
        (masked(0x09, b"half a ping"), 1002),
    ] {
        let (mut offender, id) = chat.join("/ws/a").await;
        offender.send_raw(&bytes).await;
        assert_eq!(offender.closed().await, code, "after {bytes:?}");
        assert_eq!(chat.backend.event("disconnected").await, id);
    }

    chat.reaches([&mut bystander]).await;
    chat.weir.logs(&["WARN", "Reading from the connection: read limit exceeded"]).await;
}

#[tokio::test]
async fn fragments_are_joined_even_around_a_ping_and_inside_a_letter() {
    let chat = Chat::start(json!({})).await;
    let (mut client, _) = chat.join("/ws/a").await;

    let frames = [masked(0x01, b"caf\xc3"), masked(0x89, b"?"), masked(0x80, b"\xa9")];
    for byte in frames.concat() {
        client.send_raw(&[byte]).await;
    }

    assert_eq!(client.frame().await, Some(Frame::Pong("?".into())));
    assert_eq!(chat.backend.text().await, "café");
}

#[tokio::test]
async fn the_default_limit_of_512_bytes_measures_the_payload() {
    let chat = Chat::start(json!({})).await;
    let (mut client, _) = chat.join("/ws/a").await;

    client.send("x".repeat(512)).await;
    assert_eq!(chat.backend.text().await.len(), 512);
    chat.backend.broadcast("x".repeat(513));
    chat.backend.send_raw("x".repeat(513));
    chat.backend.broadcast("x".repeat(1 << 20));
    chat.backend.broadcast("x".repeat(512));
    assert_eq!(client.text().await.len(), 512);

    chat.weir.logs_times(3, &["WARN", "read limit exceeded", "the backend"]).await;
    assert_eq!(chat.backend.connections(), 1);
    client.send("x".repeat(513)).await;
    assert_eq!(client.closed().await, 1009);
}

#[tokio::test]
async fn a_malformed_envelope_is_dropped_and_never_broadcast() {
    let chat = Chat::start(json!({})).await;
    let (mut client, id) = chat.join("/ws/a").await;
    let malformed = [
        json!({"session": {"uuid": id}}).to_string(),
        json!({"session": {"uuid": id}, "body": "secret!"}).to_string(),
        json!({"session": id, "body": "aGk="}).to_string(),
        json!({"url": ["/ws/a"], "body": "aGk="}).to_string(),
        r#"{"session": {"uuid": "another"}, "body": "secret"#.into(),
    ];

    malformed.iter().for_each(|text| chat.backend.send_raw(text.as_str()));

    chat.reaches([&mut client]).await;
    chat.weir.logs_times(malformed.len(), &["WARN", "malformed"]).await;
    assert_lacks(&chat.weir.log(), &["secret"]);
}

#[tokio::test]
async fn a_client_cannot_set_its_own_session_or_url() {
    let chat = Chat::start(json!({})).await;
    let (mut client, id) = chat.join("/ws/%22,%22uuid%22:%22x?uuid=x").await;
    let forged =
        json!({"url": "/ws/b", "session": {"uuid": "x"}, "event": "connected", "body": ""});

    client.send_json(forged.clone()).await;

    let envelope = chat.backend.next().await;
    assert_eq!(envelope["session"], json!({"uuid": id, "Room": r#"","uuid":"x"#}));
    assert_eq!(
        (&envelope["url"], envelope.get("event")),
        (&json!("/ws/%22,%22uuid%22:%22x"), None)
    );
    assert_eq!(body_of(&envelope), forged.to_string().as_bytes());
}

#[tokio::test]
async fn clients_that_vanish_leave_nothing_open() {
    let chat = Chat::start(json!({})).await;
    let (mut stays, _) = chat.join("/ws/a").await;
    let before = chat.weir.open_descriptors();

    for _ in 0..50 {
        let (mut client, id) = chat.join("/ws/a").await;
        client.send_raw(&masked(0x01, b"half")).await;
        drop(client);
        assert_eq!(chat.backend.event("disconnected").await, id);
        chat.backend.send_to(&id, "too late");
    }

    until("their sockets are closed", || chat.weir.open_descriptors() <= before).await;
    chat.reaches([&mut stays]).await;
}

#[tokio::test]
async fn a_bad_handshake_is_told_why() {
    let chat = Chat::start(json!({})).await;
    let with = |name, value| chat.weir.socket("/ws/a").header(name, value).reply();

    assert_contains(&chat.weir.get("/ws/a").await.expect(426).error(), &["WebSocket"]);
    assert_contains(&with("sec-websocket-key", "short").await.expect(400).error(), &["Key"]);
    let old = with("sec-websocket-version", "8").await.expect(426);
    assert_eq!(old.header("sec-websocket-version"), Some("13"));
    let (client, _) = chat.join("/ws/a").await;
    assert_eq!(client.header("sec-websocket-accept"), Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
}

#[tokio::test]
async fn a_frame_that_announces_more_than_memory_holds_closes_its_sender_alone() {
    let chat = Chat::start(json!({"max_message_size": i64::MAX})).await;
    let (mut bystander, _) = chat.join("/ws/a").await;
    let (mut client, _) = chat.join("/ws/a").await;

    client.send_raw(&[&[0x82, 0xff][..], &(1_u64 << 50).to_be_bytes(), &[0; 4]].concat()).await;

    assert_eq!(client.closed().await, 1009);
    chat.reaches([&mut bystander]).await;
}
