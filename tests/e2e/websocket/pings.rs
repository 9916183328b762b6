//! Pings, and peers that do not answer them. The exact times are tested on a clock of their own.

use super::*;

/// Reads frames without answering them: their opcodes, and the body of the close frame.
async fn overhear(client: &mut Socket, count: usize) -> (Vec<u8>, Vec<u8>) {
    let (mut opcodes, mut body) = (Vec::new(), Vec::new());
    while opcodes.len() < count && opcodes.last() != Some(&CLOSE) {
        let opcode;
        (opcode, body) = client.raw_frame().await;
        opcodes.push(opcode);
    }
    (opcodes, body)
}

/// The backend is down, so that only the client is pinged.
async fn pinging(settings: Value) -> (Gateway, Port) {
    let port = Port::reserve();
    (Gateway::start(config(format!("ws://{}", port.address()), settings)).await, port)
}

#[tokio::test]
async fn a_client_that_never_pongs_is_closed_after_pong_wait_and_one_that_does_stays() {
    let (weir, _port) = pinging(json!({"ping_period": "50ms", "pong_wait": "1500ms"})).await;
    let mut healthy = weir.socket("/ws/a").await;
    let mut mute = weir.socket("/ws/a").await;

    let (opcodes, close) = tokio::select! {
        heard = overhear(&mut mute, usize::MAX) => heard,
        ended = healthy.next() => panic!("the healthy client got {ended:?}"),
    };

    assert_eq!((opcodes[0], &close[..2]), (PING, &1008_u16.to_be_bytes()[..]));
    for _ in 0..3 {
        assert!(healthy.frame().await.unwrap().is_ping());
    }
}

#[tokio::test]
async fn missed_pings_replaces_pong_wait_and_any_pong_resets_the_count() {
    let settings = json!({"ping_period": "200ms", "missed_pings": 5, "pong_wait": "1ms"});
    let (weir, _port) = pinging(settings).await;
    let (mut mute, mut late) = (weir.socket("/ws/a").await, weir.socket("/ws/a").await);

    assert_eq!(overhear(&mut late, 2).await.0, [PING, PING]);
    late.send(Frame::Pong("unasked".into())).await;

    assert_eq!(overhear(&mut mute, usize::MAX).await.0, [PING, PING, PING, PING, PING, CLOSE]);
    let (opcodes, _) = overhear(&mut late, usize::MAX).await;
    assert!(opcodes.len() > 5, "five more pings come before the close, not {opcodes:?}");
}

#[tokio::test]
async fn the_pings_of_clients_and_of_the_backend_are_answered() {
    let backend = SocketBackend::start();
    let weir =
        Gateway::start(config(backend.url(), json!({"session": {"new_token_wait_time": "1m"}})))
            .await;

    for mut socket in [backend.greet().await, weir.socket("/ws/a").await] {
        socket.send(Frame::Ping("there?".into())).await;
        assert_eq!(socket.frame().await, Some(Frame::Pong("there?".into())));
    }
}
