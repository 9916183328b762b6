use weir_sdk::{serde_json::Value, testing::*};

use super::*;

/// Sends a command, and gives the last message that the client was sent.
fn command(plugin: &Rooms, socket: &mut FakeSocket, action: &str, room: &str) -> Value {
    let text =
        format!(r#"{{"action":"{action}","room":{},"from":"forged","data":1.10}}"#, json!(room));
    let mut envelope = FakeEnvelope::from_client(socket, text);
    plugin.on_client_message(socket, &mut envelope).unwrap();
    assert!(envelope.was_discarded());
    serde_json::from_slice(socket.sent().last().unwrap()).unwrap()
}

#[test]
fn a_post_reaches_the_rooms_members_only() {
    let plugin = Rooms::default();
    let [mut ana, mut bo, mut cy] =
        ["ana", "bo", "cy"].map(|name| FakeSocket::new("/ws").with_attribute("Username", name));
    assert_eq!(
        command(&plugin, &mut ana, "join", "red"),
        json!({"event": "joined", "room": "red"})
    );
    command(&plugin, &mut bo, "join", "red");
    command(&plugin, &mut cy, "join", "blue");

    command(&plugin, &mut ana, "post", "red");
    let (filter, post) = &ana.published()[0];
    let expected = format!(
        r#"{{"event":"message","room":"red","from":"{}","name":"ana","data":1.10}}"#,
        ana.id()
    );
    assert_eq!(str::from_utf8(post), Ok(&*expected));
    assert_eq!([&ana, &bo, &cy].map(|socket| socket.matches(filter)), [true, true, false]);

    assert_eq!(command(&plugin, &mut bo, "leave", "red")["event"], "left");
    assert!(!bo.matches(filter));
}

#[test]
fn only_members_may_post() {
    let mut socket = FakeSocket::new("/ws");
    assert_eq!(command(&Rooms::default(), &mut socket, "post", "red")["error"], "not a member");
    assert!(socket.published().is_empty());
}

#[test]
fn joining_is_bounded() -> Result {
    let plugin = configure(json!({"rooms": ["a", "b"], "max_rooms": 1}))?;
    let mut socket = FakeSocket::new("/ws");
    let errors = ["c", "a", "a", "b"]
        .map(|room| command(&plugin, &mut socket, "join", room)["error"].clone());
    assert_eq!(json!(errors), json!(["no such room", null, null, "too many rooms"]));
    for room in ["", "a\n", &"x".repeat(65)] {
        assert_eq!(command(&Rooms::default(), &mut socket, "join", room)["error"], "no such room");
    }
    Ok(())
}

#[test]
fn per_url_keeps_paths_apart() -> Result {
    let plugin = configure(json!({"per_url": true}))?;
    let [mut one, mut two] = ["/t/1", "/t/2"].map(FakeSocket::new);
    command(&plugin, &mut one, "join", "red");
    command(&plugin, &mut two, "join", "red");
    command(&plugin, &mut one, "post", "red");
    let (filter, _) = &one.published()[0];
    assert!(one.matches(filter) && !two.matches(filter));
    Ok(())
}

#[test]
fn other_messages_go_on_to_the_backend() -> Result {
    let mut socket = FakeSocket::new("/ws");
    for body in [
        &b"hello"[..],
        b"\xff",
        br#"{"action":"buy","room":"a"}"#,
        br#"{"action":"join"}"#,
        br#"["join","a",1]"#,
    ] {
        let mut envelope = FakeEnvelope::from_client(&socket, body);
        Rooms::default().on_client_message(&mut socket, &mut envelope)?;
        assert!(!envelope.was_discarded() && socket.sent().is_empty());
    }
    Ok(())
}

#[test]
fn unknown_settings_are_refused() {
    assert!(settings_error::<Rooms>(json!({"max_room": 1})).starts_with("max_room: unknown field"));
}
