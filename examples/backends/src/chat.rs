//! A chat's multiplexed backend, and its page.
//!
//! It keeps the list of who is here and passes direct messages on. Rooms never reach it: the `rooms`
//! plugin serves them in the gateway.

use std::collections::BTreeMap;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{SinkExt, StreamExt};
use http::{StatusCode, header};
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::server::create_response_with_body;
use tokio_tungstenite::tungstenite::protocol::Role;

use crate::{Request, Response, not_found, reply};

pub fn answer(request: Request) -> Response {
    match request.uri().path() {
        "/chat/" => file("text/html", include_str!("../../chat/index.html")),
        "/chat/chat.css" => file("text/css", include_str!("../../chat/chat.css")),
        "/chat/chat.js" => file("text/javascript", include_str!("../../chat/chat.js")),
        "/chat/ws" => accept(request),
        _ => not_found(),
    }
}

fn file(kind: &str, text: &'static str) -> Response {
    let head = http::Response::builder()
        .header(header::CONTENT_TYPE, format!("{kind}; charset=utf-8"))
        .header(header::CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:");
    head.body(text.into()).expect("the head is valid")
}

fn accept(request: Request) -> Response {
    let Ok(response) = create_response_with_body(&request, Default::default) else {
        return reply(StatusCode::BAD_REQUEST, json!({"error": "not a WebSocket handshake"}));
    };
    tokio::spawn(async {
        if let Err(error) = converse(request).await {
            eprintln!("the gateway's socket failed: {error}");
        }
    });
    response
}

/// One connection carries all of a gateway's clients. A new one is told of each of them again.
async fn converse(request: Request) -> Result<()> {
    let stream = TokioIo::new(hyper::upgrade::on(request).await?);
    let mut gateway = WebSocketStream::from_raw_socket(stream, Role::Server, None).await;
    gateway.next().await.transpose()?;
    gateway.send("OK".into()).await?;

    let mut people = People::default();
    while let Some(message) = gateway.next().await {
        let Message::Text(text) = message? else { continue };
        for envelope in people.hear(&serde_json::from_str(&text)?) {
            gateway.send(envelope.to_string().into()).await?;
        }
    }
    Ok(())
}

/// Each uuid's name.
#[derive(Default)]
struct People(BTreeMap<String, Value>);

impl People {
    /// The envelopes to send in answer to this one.
    fn hear(&mut self, envelope: &Value) -> Vec<Value> {
        let Some(uuid) = envelope["session"]["uuid"].as_str() else { return Vec::new() };
        let name = &envelope["session"]["Name"];
        match envelope["event"].as_str() {
            Some("connected") => {
                self.0.insert(uuid.to_owned(), name.clone());
                let others = self.0.iter().filter(|(other, _)| *other != uuid);
                let known = others.map(|(other, name)| to(uuid, &arrival(other, name)));
                let welcome = to(uuid, &json!({"event": "welcome", "id": uuid}));
                [welcome].into_iter().chain(known).chain([to_all(&arrival(uuid, name))]).collect()
            }
            Some(_) => {
                self.0.remove(uuid);
                vec![to_all(&json!({"event": "gone", "id": uuid}))]
            }
            None => self.direct(uuid, name, envelope).unwrap_or_else(|| {
                vec![to(uuid, &json!({"event": "error", "error": "nobody got that"}))]
            }),
        }
    }

    /// The sender's name is the gateway's word, so nobody can pose as another.
    fn direct(&self, from: &str, name: &Value, envelope: &Value) -> Option<Vec<Value>> {
        let body = BASE64_STANDARD.decode(envelope["body"].as_str()?).ok()?;
        let body: Value = serde_json::from_slice(&body).ok()?;
        let recipient = body["to"].as_str().filter(|uuid| self.0.contains_key(*uuid))?;
        let message = json!({"event": "direct", "from": from, "to": recipient, "name": name, "data": body["data"]});
        let mut envelopes = vec![to(recipient, &message), to(from, &message)];
        envelopes.dedup();
        Some(envelopes)
    }
}

fn arrival(uuid: &str, name: &Value) -> Value {
    json!({"event": "here", "id": uuid, "name": name})
}

fn to_all(body: &Value) -> Value {
    json!({"body": BASE64_STANDARD.encode(body.to_string())})
}

fn to(uuid: &str, body: &Value) -> Value {
    let mut envelope = to_all(body);
    envelope["session"] = json!({"uuid": uuid});
    envelope
}
