//! A client that does not read costs the others nothing.

use super::*;

const LARGE: usize = 256 << 10;

/// Broadcasts to a client that reads and one that does not, until the gateway gives up on the latter.
async fn flood(settings: Value, cause: &str) {
    let chat = Chat::start(merged(json!({"max_message_size": LARGE}), settings)).await;
    let (mut healthy, _) = chat.join("/ws/a").await;
    let (mut slow, slow_id) = chat.join("/ws/a").await;

    let mut sent = 0;
    while chat.weir.log_lines(&["WARN", "too slow", cause]).is_empty() {
        assert!(sent < 1000, "the slow client is never closed");
        chat.backend.send_raw("x".repeat(LARGE));
        assert_eq!(healthy.text().await.len(), LARGE);
        sent += 1;
    }
    assert_eq!(chat.backend.event("disconnected").await, slow_id);

    // Whole messages, and then the reason.
    let close = loop {
        match slow.next().await.expect("a close frame") {
            Frame::Close(close) => break close.unwrap(),
            message => assert_eq!(message.len(), LARGE),
        }
    };
    assert_eq!(u16::from(close.code), 1013);
    chat.reaches([&mut healthy]).await;
}

#[tokio::test]
async fn a_full_buffer_closes_a_client_whose_socket_takes_no_more() {
    flood(json!({"message_buffer_size": 4, "write_wait": "1h"}), "message_buffer_size").await;
}

#[tokio::test]
async fn write_wait_closes_a_client_whose_buffer_has_room() {
    flood(json!({"message_buffer_size": 4096, "write_wait": "200ms"}), "write_wait").await;
}

#[tokio::test]
async fn a_burst_larger_than_the_buffer_reaches_a_healthy_client_whole() {
    let backend = SocketBackend::start();
    let settings = with_events(json!({"message_buffer_size": 2}));
    let weir = Gateway::start(merged(config(backend.url(), settings), json!({"workers": 1}))).await;
    let mut shared = backend.greet().await;
    let mut client = weir.socket("/ws/a").await;
    shared.json().await;

    let frame = |number| [&[0x81, 4], format!("{number:04}").as_bytes()].concat();
    shared.send_raw(&(0..3000).flat_map(frame).collect::<Vec<_>>()).await;

    for number in 0..3000 {
        assert_eq!(client.text().await, format!("{number:04}"));
    }
}
