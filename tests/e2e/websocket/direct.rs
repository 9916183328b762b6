//! One backend connection for each client.

use super::*;

fn direct(host: String, settings: Value) -> Value {
    config(host, merged(json!({"enable_direct_communication": true}), settings))
}

async fn start(settings: Value) -> (Gateway, SocketBackend) {
    let backend = SocketBackend::start();
    (Gateway::start(direct(backend.url(), settings)).await, backend)
}

/// A client, and the backend's end of its connection.
async fn pair(weir: &Gateway, backend: &SocketBackend) -> (Socket, Socket) {
    (weir.socket("/ws/a").await, backend.accept().await)
}

#[tokio::test]
async fn frames_pass_as_they_are_with_no_greeting_or_envelope() {
    let (weir, backend) = start(json!({})).await;
    let (mut client, mut server) = pair(&weir, &backend).await;
    let (mut other, mut others_server) = pair(&weir, &backend).await;

    for frame in
        [Frame::from(r#"{"body":"aGk="}"#), b"text in binary".to_vec().into(), vec![0xff].into()]
    {
        client.send(frame.clone()).await;
        assert_eq!(server.next().await.as_ref(), Some(&frame));
        server.send(frame.clone()).await;
        assert_eq!(client.next().await, Some(frame));
    }

    others_server.send("only yours").await;
    assert_eq!(other.text().await, "only yours");
}

#[tokio::test]
async fn what_closely_follows_a_large_fragmented_message_is_not_lost() {
    let (weir, backend) = start(json!({"max_message_size": "1MB"})).await;
    let (mut client, mut server) = pair(&weir, &backend).await;
    let fragment = |first| [&[first, 126][..], &40_000_u16.to_be_bytes(), &[b'x'; 40_000]].concat();
    let empty_text = vec![0x81, 0];

    server.send_raw(&[fragment(0x01), fragment(0x80), empty_text].concat()).await;
    assert_eq!(client.text().await.len(), 80_000);
    server.send("last").await;

    assert_eq!([client.text().await, client.text().await], ["", "last"]);
}

#[tokio::test]
async fn the_handshake_has_the_filled_pattern_and_what_is_allowed() {
    let backend = SocketBackend::start();
    let host = format!("ws://user:pw@{}/base", backend.address());
    let mut config = direct(host, json!({"input_headers": ["Cookie", "Sec-WebSocket-Extensions"]}));
    config["endpoints"][0]["backend"][0]["url_pattern"] = "/rooms/{room}".into();
    config["endpoints"][0]["input_query_strings"] = json!(["page"]);
    let weir = Gateway::start(config).await;

    let handshake =
        weir.socket("/ws/a%2Fb?page=2&admin=1").header("cookie", "a=b").header("x-a", "1");
    let _client = handshake.header("sec-websocket-extensions", "permessage-deflate").await;

    let server = backend.accept().await;
    assert_eq!(server.target, "/base/rooms/a%2Fb?page=2");
    let names = ["cookie", "x-forwarded-for", "authorization", "x-a", "sec-websocket-extensions"];
    let expected = [Some("a=b"), Some("127.0.0.1"), Some("Basic dXNlcjpwdw=="), None, None];
    assert_eq!(names.map(|name| server.header(name)), expected);
}

#[tokio::test]
async fn the_backend_picks_among_the_allowed_subprotocols() {
    for (listed, offer, passed, picked) in [
        (json!([]), "a, b", Some("a, b"), Some("b")),
        (json!([]), "a, none", Some("a, none"), None),
        (json!(["a", "c"]), "a, b", Some("a"), Some("a")),
        (json!(["c"]), "a, b", None, None),
    ] {
        let (weir, backend) = start(json!({"subprotocols": listed, "input_headers": ["*"]})).await;
        let client = weir.socket("/ws/a").header("sec-websocket-protocol", offer).await;
        assert_eq!(backend.accept().await.header("sec-websocket-protocol"), passed);
        assert_eq!(client.header("sec-websocket-protocol"), picked);
    }
}

#[tokio::test]
async fn a_client_gets_101_only_if_the_backend_gave_one() {
    let refusing =
        Backend::replying(Reply::body("who?").with_status(401).header("www-authenticate", "Basic"));
    let (silent, dead) = (Backend::replying(Reply::never()), Port::reserve());
    let impostor =
        Listener::answering("HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n");
    let reply_through = async |address, timeout| {
        let config = direct(format!("ws://{address}"), json!({}));
        let weir = Gateway::start(merged(config, json!({"timeout": timeout}))).await;
        weir.socket("/ws/a").reply().await
    };

    let refusal = reply_through(refusing.address(), "30s").await.expect(401);
    assert_eq!(
        (refusal.text().as_str(), refusal.header("www-authenticate")),
        ("who?", Some("Basic"))
    );
    assert_lacks(&reply_through(dead.address(), "30s").await.expect(502).text(), &["127.0.0.1"]);
    reply_through(impostor.address(), "30s").await.expect(502);
    reply_through(silent.address(), "100ms").await.expect(504);
}

#[tokio::test]
async fn closes_pass_both_ways_after_the_last_message() {
    let (weir, backend) = start(json!({})).await;
    let (one, two) = (pair(&weir, &backend).await, pair(&weir, &backend).await);

    for (mut closes, mut hears) in [one, (two.1, two.0)] {
        closes.send("last").await;
        closes.close(4001, "done").await;
        assert_eq!(hears.text().await, "last");
        let Some(Frame::Close(Some(close))) = hears.next().await else { panic!("no close frame") };
        assert_eq!((close.code.into(), close.reason.as_str()), (4001, "done"));
        assert_eq!(closes.closed().await, 4001);
    }

    let (vanishes, mut server) = pair(&weir, &backend).await;
    drop(vanishes);
    assert_eq!(server.closed().await, 1001);
}

#[tokio::test]
async fn every_registered_close_code_passes_both_ways() {
    let (weir, backend) = start(json!({})).await;

    for code in (1000..=1003).chain(1007..=1014).chain([3000, 4999]) {
        let (one, two) = (pair(&weir, &backend).await, pair(&weir, &backend).await);
        for (mut closes, mut hears) in [one, (two.1, two.0)] {
            closes.close(code, "why").await;
            let close = (CLOSE, [&code.to_be_bytes()[..], b"why"].concat());
            assert_eq!([hears.raw_frame().await, closes.raw_frame().await], [close.clone(), close]);
        }
    }
}

#[tokio::test]
async fn a_close_code_that_no_frame_may_carry_is_a_protocol_error() {
    let (weir, backend) = start(json!({})).await;
    let code_at = async |socket: &mut Socket| {
        u16::from_be_bytes(*socket.raw_frame().await.1.first_chunk().unwrap())
    };

    for code in [999, 1004, 1005, 1006, 1015, 2999, 5000] {
        let (mut client, mut server) = pair(&weir, &backend).await;
        client.close(code, "").await;
        assert_eq!((code_at(&mut client).await, code_at(&mut server).await), (1002, 1002));

        let (mut client, mut server) = pair(&weir, &backend).await;
        server.close(code, "").await;
        assert_eq!((code_at(&mut client).await, code_at(&mut server).await), (1011, 1002));
    }
}

#[tokio::test]
async fn an_oversized_message_closes_both_sides() {
    let (weir, backend) = start(json!({})).await;
    let (one, two) = (pair(&weir, &backend).await, pair(&weir, &backend).await);

    for (mut sends, mut other) in [one, (two.1, two.0)] {
        sends.send("x".repeat(513)).await;
        assert_eq!((sends.closed().await, other.closed().await), (1009, 1009));
    }
}

#[tokio::test]
async fn a_lost_connection_is_renewed_until_the_retries_run_out() {
    let (weir, backend) = start(json!({"max_retries": 1, "return_error_details": true})).await;
    let (mut client, server) = pair(&weir, &backend).await;

    drop(server);
    weir.logs(&["WARN", "Reading from the connection"]).await;
    client.send("waited").await;
    let mut server = backend.accept().await;
    assert_eq!(server.text().await, "waited");

    drop((server, backend));
    weir.logs_times(2, &["WARN", "Reading from the connection"]).await;
    client.send("lost").await;
    assert_eq!(client.json().await, json!({"error": "empty connection"}));
    assert_eq!(client.closed().await, 1011);
}

#[tokio::test]
async fn a_slow_client_slows_its_backend_and_loses_nothing() {
    let settings = json!({"message_buffer_size": 2, "max_message_size": "1MB", "write_wait": "1m"});
    let (weir, backend) = start(settings).await;
    let (mut client, mut server) = pair(&weir, &backend).await;

    let mut sent = 0;
    while tokio::time::timeout(ms(200), server.send(vec![sent; 500_000])).await.is_ok() {
        sent += 1;
        assert!(sent < 200, "the gateway keeps reading");
    }

    for number in 0..sent {
        assert_eq!(client.next().await.unwrap().into_data()[0], number);
    }
}

#[tokio::test]
async fn with_sessions_the_backend_is_dialled_after_the_login() {
    let session = json!({"new_token_wait_time": "1m", "users": {"ana": "s3cret"}});
    let (weir, backend) = start(json!({"session": session})).await;
    log_in(&mut weir.socket("/ws/a").await, "ana", "guess").await;
    let mut client = weir.socket("/ws/a").await;
    assert_eq!(backend.connections(), 0);

    let token = log_in(&mut client, "ana", "s3cret").await["data"]["token"].take();
    client.send_json(said(json!({"action": "invoke-service", "token": token}), json!([1]))).await;

    assert_eq!(backend.accept().await.text().await, "[1]");
}

#[tokio::test]
async fn a_failed_write_does_not_lose_the_backends_last_words() {
    let settings =
        json!({"message_buffer_size": 1, "max_message_size": "32MB", "write_wait": "1m"});
    let (weir, backend) =
        start(merged(settings, json!({"ping_period": "20ms", "pong_wait": "1m"}))).await;
    let (mut client, mut server) = pair(&weir, &backend).await;

    // The first fills the client's socket, so the rest is still unread when the backend hangs up.
    server.send(vec![0; 12 << 20]).await;
    assert!(server.frame().await.unwrap().is_ping());
    server.send("waits for room").await;
    server.send("x".repeat(3000)).await;
    server.close(4001, "").await;
    tokio::time::sleep(ms(300)).await;
    drop(server);
    tokio::time::sleep(ms(100)).await;

    assert_eq!(client.next().await.unwrap().len(), 12 << 20);
    assert_eq!([client.text().await.len(), client.text().await.len()], [14, 3000]);
    assert_eq!(client.closed().await, 4001);
}
