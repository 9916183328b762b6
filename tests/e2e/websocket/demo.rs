//! The chat of `examples/run`.

use super::*;
use crate::demo::Demo;

async fn next_event(client: &mut Socket, name: &str) -> Value {
    loop {
        let message = client.json().await;
        if message["event"] == name {
            return message;
        }
    }
}

#[tokio::test]
async fn the_chat_has_rooms_and_direct_messages() {
    let demo = Demo::start("chat").await;
    demo.take_the_tour().await;
    let gateway = Client::new(demo.url.trim_start_matches("http://").parse().unwrap());
    gateway.get("/chat.js").await.expect(200);
    let mut ana = gateway.socket("/chat/as/Ana").await;
    let ana_id = next_event(&mut ana, "welcome").await["id"].take();
    let mut bo = gateway.socket("/chat/as/Bo").await;
    assert_eq!(next_event(&mut bo, "here").await["id"], ana_id);

    for client in [&mut ana, &mut bo] {
        client.send_json(json!({"action": "join", "room": "lobby"})).await;
        next_event(client, "joined").await;
    }
    ana.send_json(json!({"action": "post", "room": "lobby", "data": "hello"})).await;
    let post = next_event(&mut bo, "message").await;
    bo.send_json(json!({"to": ana_id, "data": "psst", "name": "forged"})).await;
    let direct = next_event(&mut ana, "direct").await;

    assert_eq!([&post["name"], &post["data"]], ["Ana", "hello"]);
    assert_eq!([&direct["name"], &direct["data"]], ["Bo", "psst"]);
    drop(ana);
    assert_eq!(next_event(&mut bo, "gone").await["id"], ana_id);
    drop(bo);
    demo.interrupt().await;
}
