//! Sessions: the messages that open and use one, and its token.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA256, digest};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::frame::{self, Close, Payload};
use crate::config::{Named, Secret};
use crate::message::Credentials;

/// What a message may hold beside its `data`, which alone counts against `max_message_size`.
pub const MAX_META: usize = 8 << 10;

/// One connection's session.
#[derive(Default)]
pub struct Session {
    pub(super) token: Option<String>,
}

/// A client's message, with the `meta.id` that an answer refers to.
pub struct Said {
    pub id: Option<Value>,
    pub wish: Wish,
}

pub enum Wish {
    Create(Credentials),
    Forward(Bytes),
    /// Is answered with 400, and the connection goes on.
    Invalid(&'static str),
    /// Is answered with 403, and the connection is closed.
    Forbidden(&'static str),
}

#[derive(Default, Deserialize)]
struct Message<'a> {
    meta: Meta,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Meta {
    action: Option<String>,
    id: Option<Value>,
    timestamp: Option<Value>,
    in_reply_to: Option<Value>,
    token: Option<String>,
    client_id: Option<Value>,
    client_name: Option<String>,
    username: Option<String>,
    secret: Option<String>,
}

impl Session {
    pub fn is_open(&self) -> bool {
        self.token.is_some()
    }

    pub fn read(&self, message: &Bytes) -> Said {
        let Message { meta, data } = serde_json::from_slice(message).unwrap_or_default();
        let data = data.map_or_else(Bytes::new, |data| message.slice_ref(data.get().as_bytes()));
        Said { id: meta.id.clone(), wish: self.judge(meta, data) }
    }

    fn judge(&self, meta: Meta, data: Bytes) -> Wish {
        let action = meta.action.as_deref().unwrap_or("client-response");
        match (&self.token, &meta.token) {
            _ if action == "create-session" => {}
            (Some(own), Some(given)) if are_equal(own, given) => {}
            (_, Some(_)) => return Wish::Forbidden("the token is not valid"),
            (_, None) => return Wish::Forbidden("the token is missing"),
        }
        match action {
            _ if meta.id.is_none() || meta.timestamp.is_none() => {
                Wish::Invalid("meta needs an id and a timestamp")
            }
            "create-session" => match meta.client_id {
                None => Wish::Invalid("create-session needs a client_id"),
                Some(id) => Wish::Create(Credentials {
                    client_id: Some(id.as_str().map_or_else(|| id.to_string(), str::to_owned)),
                    client_name: meta.client_name,
                    username: meta.username,
                    secret: meta.secret,
                }),
            },
            "client-response" if meta.in_reply_to.is_none() => {
                Wish::Invalid("client-response needs in_reply_to")
            }
            "client-response" | "invoke-service" => Wish::Forward(data),
            _ => Wish::Invalid("the action is unknown"),
        }
    }

    /// Replaces the token, and words the answer that carries it.
    pub fn open(&mut self, in_reply_to: Option<Value>) -> Payload {
        let token = self.token.insert(BASE64_URL_SAFE_NO_PAD.encode(frame::random::<32>()));
        answer(200, in_reply_to, json!({"token": token}))
    }

    /// Why a session that ran out of time ends.
    pub fn expiry(&self) -> &'static str {
        if self.is_open() { "the token has expired" } else { "no session was created in time" }
    }
}

pub fn invalid(reason: &str, in_reply_to: Option<Value>) -> Payload {
    answer(400, in_reply_to, reason.into())
}

/// The last message, and the close that follows it.
pub fn forbidden(reason: &'static str, in_reply_to: Option<Value>) -> (Payload, Close) {
    (answer(403, in_reply_to, reason.into()), Close::new(1008, reason))
}

fn answer(status: u16, in_reply_to: Option<Value>, data: Value) -> Payload {
    let mut meta = json!({
        "id": uuid::Uuid::new_v4().to_string(),
        "timestamp": format!("{:.6}", jiff::Timestamp::now()),
        "msg_type": "resp",
        "status": status,
    });
    if let Some(id) = in_reply_to {
        meta["in_reply_to"] = id;
    }
    Payload::of(json!({"meta": meta, "data": data}).to_string())
}

/// Takes as long for an unknown user as for a wrong secret.
pub fn is_user(users: &Named<Secret>, credentials: &Credentials) -> bool {
    let expected = credentials.username.as_deref().and_then(|name| users.get(name));
    let given = credentials.secret.as_deref().unwrap_or_default();
    are_equal(expected.map_or("", Secret::expose), given) && expected.is_some()
}

/// In constant time. Digests are compared, so that not even the length shows.
fn are_equal(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(|text| digest(&SHA256, text.as_bytes()));
    verify_slices_are_equal(one.as_ref(), other.as_ref()).is_ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn invocation(token: &str) -> Vec<u8> {
        let meta = json!({"action": "invoke-service", "id": 1, "timestamp": "t", "token": token});
        format!(r#"{{"meta":{meta},"data":{{"n": 1.50}}}}"#).into_bytes()
    }

    fn forwarded(session: &Session, message: Vec<u8>) -> Option<Bytes> {
        match session.read(&message.into()).wish {
            Wish::Forward(data) => Some(data),
            _ => None,
        }
    }

    fn opened() -> (Session, String) {
        let mut session = Session::default();
        session.open(None);
        let token = session.token.clone().unwrap();
        (session, token)
    }

    #[test]
    fn data_is_forwarded_as_written_under_the_latest_token() {
        let (mut session, token) = opened();
        assert_eq!(forwarded(&session, invocation(&token)).unwrap(), r#"{"n": 1.50}"#);
        session.open(None);
        assert_eq!(forwarded(&session, invocation(&token)), None);
        assert_eq!(forwarded(&Session::default(), invocation("")), None);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn nothing_passes_without_the_token(at: prop::sample::Index, byte: u8) {
            let (session, token) = opened();
            let mut message = invocation(&token);
            let at = at.index(message.len());
            message[at] = byte;
            let has_token = String::from_utf8_lossy(&message).contains(&token);
            if let Some(data) = forwarded(&session, message) {
                prop_assert!(has_token && !String::from_utf8_lossy(&data).contains(&token));
            }
        }
    }
}
