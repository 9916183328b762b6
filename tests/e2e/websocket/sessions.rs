//! `create-session`, and the tokens that it gives.

use std::time::Instant;

use super::*;

fn sessions(changes: Value) -> Value {
    json!({"session": merged(json!({"new_token_wait_time": "1m", "users": {"ana": "s3cret"}}), changes)})
}

/// A client with a session, and its token.
async fn enter(chat: &Chat) -> (Socket, Value) {
    let mut client = chat.weir.socket("/ws/a").await;
    let token = log_in(&mut client, "ana", "s3cret").await["data"]["token"].take();
    chat.backend.event("connected").await;
    (client, token)
}

fn invocation(token: &Value, data: Value) -> Value {
    said(json!({"action": "invoke-service", "token": token}), data)
}

async fn is_forbidden(client: &mut Socket) {
    assert_eq!(client.json().await["meta"]["status"], 403);
    assert_eq!(client.closed().await, 1008);
}

#[tokio::test]
async fn the_backend_gets_the_data_and_the_username_but_no_secret() {
    let chat = Chat::start(sessions(json!({}))).await;
    let mut client = chat.weir.socket("/ws/a").await;

    let answer = log_in(&mut client, "ana", "s3cret").await;

    let (meta, token) = (&answer["meta"], &answer["data"]["token"]);
    assert_eq!((&meta["status"], &meta["in_reply_to"]), (&json!(200), &json!("m1")));
    assert!(["id", "timestamp", "msg_type"].iter().all(|key| meta[key].is_string()), "{meta}");
    let id = chat.backend.event("connected").await;

    client.send_json(invocation(token, json!({"n": 1}))).await;
    client.send_json(said(json!({"token": token, "in_reply_to": "q"}), json!([2]))).await;
    let session = json!({"uuid": id, "Room": "a", "Username": "ana"});
    assert_eq!(
        chat.backend.next().await,
        json!({"url": "/ws/a", "session": session, "body": "eyJuIjoxfQ=="})
    );
    assert_eq!(chat.backend.text().await, "[2]");

    chat.backend.send(json!({"session": {"Username": "ana"}}), "for ana");
    assert_eq!(client.text().await, "for ana");
    assert_lacks(&chat.weir.log(), &["s3cret", token.as_str().unwrap()]);
}

#[tokio::test]
async fn before_its_session_a_client_gets_nothing_and_is_unheard_of() {
    let chat = Chat::start(sessions(json!({}))).await;
    let mut waiting = chat.weir.socket("/ws/a").await;
    drop(chat.weir.socket("/ws/a").await);
    let (mut inside, _) = enter(&chat).await;

    chat.reaches([&mut inside]).await;

    assert_eq!(log_in(&mut waiting, "ana", "s3cret").await["meta"]["status"], 200);
    chat.backend.event("connected").await;
}

#[tokio::test]
async fn a_late_session_is_refused_however_busy_the_client() {
    let chat = Chat::start(sessions(json!({"new_token_wait_time": "300ms"}))).await;
    let connecting = Instant::now();
    let mut client = chat.weir.socket("/ws/a").await;

    let answer = eventually("the wait ends", async || {
        client.send(Frame::Pong("".into())).await;
        tokio::time::timeout(ms(20), client.json()).await.ok()
    })
    .await;

    assert_eq!((answer["meta"]["status"].as_u64(), client.closed().await), (Some(403), 1008));
    assert!(connecting.elapsed() >= ms(300));
}

#[tokio::test]
async fn bad_credentials_are_refused() {
    let chat = Chat::start(sessions(json!({}))).await;
    for (username, secret) in [("ana", "guess"), ("ana", ""), ("bo", "s3cret"), ("", "")] {
        let mut client = chat.weir.socket("/ws/a").await;
        let meta = log_in(&mut client, username, secret).await["meta"].take();
        assert_eq!((&meta["status"], &meta["in_reply_to"]), (&json!(403), &json!("m1")));
        assert_eq!(client.closed().await, 1008);
    }
    enter(&chat).await;
}

#[tokio::test]
async fn with_no_users_anyone_may_enter_but_takes_no_name() {
    let chat = Chat::start(sessions(json!({"users": null}))).await;
    let mut client = chat.weir.socket("/ws/a").await;

    assert_eq!(log_in(&mut client, "admin", "any").await["meta"]["status"], 200);

    assert_eq!(chat.backend.next().await["session"].get("Username"), None);
}

#[tokio::test]
async fn a_token_that_is_missing_wrong_or_anothers_is_refused() {
    let chat = Chat::start(sessions(json!({}))).await;
    let (_owner, anothers) = enter(&chat).await;
    let messages = [
        invocation(&Value::Null, json!(1)),
        invocation(&json!("x"), json!(1)),
        invocation(&anothers, json!(1)),
        json!("no meta"),
    ];

    for message in messages {
        let mut stranger = chat.weir.socket("/ws/a").await;
        let (mut client, _) = enter(&chat).await;
        for socket in [&mut stranger, &mut client] {
            socket.send_json(message.clone()).await;
            is_forbidden(socket).await;
        }
        chat.backend.event("disconnected").await;
    }
}

#[tokio::test]
async fn creating_a_session_again_replaces_the_token() {
    let chat = Chat::start(sessions(json!({}))).await;
    let (mut client, old) = enter(&chat).await;

    let new = log_in(&mut client, "ana", "s3cret").await["data"]["token"].take();

    client.send_json(invocation(&new, json!(1))).await;
    assert_eq!(chat.backend.text().await, "1");
    client.send_json(invocation(&old, json!(2))).await;
    is_forbidden(&mut client).await;
}

#[tokio::test]
async fn an_incomplete_message_gets_400_and_an_oversized_one_1009() {
    let chat = Chat::start(merged(sessions(json!({})), json!({"max_message_size": 10}))).await;
    let (mut client, token) = enter(&chat).await;

    for mut meta in [
        json!({"action": "invoke-service", "id": null}),
        json!({"action": "invoke-service", "timestamp": null}),
        json!({"action": "client-response"}),
        json!({"action": "create-session"}),
        json!({"action": "dance"}),
    ] {
        meta["token"] = token.clone();
        client.send_json(said(meta, json!(0))).await;
        assert_eq!(client.json().await["meta"]["status"], 400);
    }

    client.send_json(invocation(&token, json!(1_234_567_890))).await;
    assert_eq!(chat.backend.text().await, "1234567890");
    client.send_json(invocation(&token, json!(12_345_678_901_u64))).await;
    assert_eq!(client.closed().await, 1009);
}

#[tokio::test]
async fn requests_responses_and_pongs_each_keep_a_token_alive() {
    const TTL: u64 = 1500;
    let chat = Chat::start(sessions(json!({"token_ttl": format!("{TTL}ms")}))).await;
    let signs: [fn(&Value) -> Frame; 3] = [
        |token| invocation(token, json!(1)).to_string().into(),
        |token| said(json!({"token": token, "in_reply_to": "q"}), json!(1)).to_string().into(),
        |_| Frame::Pong("".into()),
    ];
    let outlive = async |sign: fn(&Value) -> Frame| {
        let mut client = chat.weir.socket("/ws/a").await;
        let token = log_in(&mut client, "ana", "s3cret").await["data"]["token"].take();
        let (opened, mut last) = (Instant::now(), Instant::now());
        while opened.elapsed() < ms(TTL + 200) {
            tokio::time::sleep(ms(100)).await;
            last = Instant::now();
            client.send(sign(&token)).await;
        }
        is_forbidden(&mut client).await;
        assert!(last.elapsed() >= ms(TTL));
    };
    futures_util::future::join_all(signs.map(outlive)).await;
}

#[tokio::test]
async fn what_the_backend_sends_does_not_keep_a_token_alive() {
    let chat = Chat::start(sessions(json!({"token_ttl": "300ms"}))).await;
    let (mut client, _) = enter(&chat).await;

    let last = eventually("the token expires", async || {
        chat.backend.broadcast("0");
        Some(client.json().await).filter(|message| message != 0)
    })
    .await;

    assert_eq!((last["meta"]["status"].as_u64(), client.closed().await), (Some(403), 1008));
    chat.backend.event("disconnected").await;
}
