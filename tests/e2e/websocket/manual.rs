//! The manual's minimal backend.

use std::error::Error;

use futures_util::{SinkExt, StreamExt};
use tokio::net::TcpListener;
use tokio_tungstenite::tungstenite::Message;

use super::*;

async fn minimal_backend(listener: TcpListener) -> Result<(), Box<dyn Error + Send + Sync>> {
    let mut gateway = tokio_tungstenite::accept_async(listener.accept().await?.0).await?;
    gateway.next().await; // the greeting
    gateway.send("OK".into()).await?;
    while let Some(message) = gateway.next().await {
        let Message::Text(text) = message? else { continue };
        let envelope: Value = serde_json::from_str(&text)?;
        if envelope["event"].is_null() {
            let answer = json!({"url": envelope["url"], "body": envelope["body"]});
            gateway.send(answer.to_string().into()).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn the_minimal_backend_works_as_printed() {
    let page = std::fs::read_to_string(repository().join("docs/websockets.md")).unwrap();
    let printed = page.split("```rust\n").nth(1).unwrap().split("```").next().unwrap();
    let after_binding: String =
        printed.lines().skip(1).map(|line| format!("    {line}\n")).collect();
    assert_contains(include_str!("manual.rs"), &[&after_binding]);

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let host = format!("ws://{}", listener.local_addr().unwrap());
    tokio::spawn(minimal_backend(listener));
    let weir = Gateway::start(config(host, with_events(json!({})))).await;
    let mut client = weir.socket("/ws/tea").await;

    client.send("hello").await;

    assert_eq!(client.text().await, "hello");
}
