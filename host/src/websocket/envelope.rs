//! The JSON that a multiplexed backend reads and writes.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::message::{Envelope, Peer};

pub enum Content<'a> {
    Body(&'a [u8]),
    Connected,
    Disconnected,
}

/// Each header's values.
pub type Headers = BTreeMap<String, Vec<String>>;

/// `headers` is [`Headers`] as JSON.
pub fn write(peer: &Peer, headers: Option<&RawValue>, content: Content) -> Vec<u8> {
    #[derive(serde::Serialize)]
    struct Head<'a> {
        url: &'a str,
        session: BTreeMap<&'a str, &'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        headers: Option<&'a RawValue>,
        #[serde(skip_serializing_if = "Option::is_none")]
        event: Option<&'a str>,
    }
    let (event, body) = match content {
        Content::Body(body) => (None, body),
        Content::Connected => (Some("connected"), &[][..]),
        Content::Disconnected => (Some("disconnected"), &[][..]),
    };
    let head = Head { url: &peer.url, session: peer.session().collect(), headers, event };
    let mut json = serde_json::to_string(&head).expect("strings have a JSON form");
    // Base64 needs no escaping, so it is written in place of the closing brace.
    json.pop();
    json.push_str(r#","body":""#);
    BASE64_STANDARD.encode_string(body, &mut json);
    json.push_str(r#""}"#);
    json.into_bytes()
}

#[derive(Debug, PartialEq)]
pub enum Parsed {
    Envelope(Envelope),
    Unrecognized,
    /// It was meant for some clients only, and so must not go to all.
    Malformed(&'static str),
}

/// Keys match in any case, and null or empty filters count as absent, since backends written in Go
/// send both and KrakenD takes them.
pub fn parse(message: &[u8]) -> Parsed {
    let Ok(fields) = serde_json::from_slice::<Fields>(message) else {
        return match looks_directed(message) {
            true => Parsed::Malformed("it is not valid JSON"),
            false => Parsed::Unrecognized,
        };
    };
    let is_directed = fields.named("url").chain(fields.named("session")).next().is_some();
    match read(&fields) {
        Ok(envelope) => Parsed::Envelope(envelope),
        Err(reason) if is_directed => Parsed::Malformed(reason),
        Err(_) => Parsed::Unrecognized,
    }
}

fn read(fields: &Fields) -> Result<Envelope, &'static str> {
    let url: Option<String> = fields.get("url").ok_or("`url` is not one string")?;
    let session: Option<Fields> = fields.get("session").ok_or("`session` is not one object")?;
    let pair = |(name, value): (Text, &RawValue)| {
        Some((name.0.into_owned(), serde_json::from_str(value.get()).ok()?))
    };
    let session = session.into_iter().flat_map(|pairs| pairs.0).map(pair).collect::<Option<_>>();
    let Text(body) = fields.get("body").flatten().ok_or("`body` is not one string")?;
    let body = (BASE64_STANDARD.decode(&*body))
        .or_else(|_| BASE64_STANDARD.decode(body.replace(['\r', '\n'], "")));
    Ok(Envelope {
        url: url.filter(|url| !url.is_empty()),
        session: session.ok_or("a value in `session` is not a string")?,
        body: body.map_err(|_| "`body` is not base64")?.into(),
    })
}

fn looks_directed(broken: &[u8]) -> bool {
    let text = broken.strip_prefix("\u{feff}".as_bytes()).unwrap_or(broken).trim_ascii_start();
    let has = |word: &[u8]| text.windows(word.len()).any(|part| part.eq_ignore_ascii_case(word));
    text.starts_with(b"{") && (has(b"url") || has(b"session"))
}

#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's entries, repeated keys included.
struct Fields<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Fields<'a> {
    fn named(&self, name: &str) -> impl Iterator<Item = &'a RawValue> {
        self.0.iter().filter(move |(key, _)| key.0.eq_ignore_ascii_case(name)).map(|entry| entry.1)
    }

    /// `None` if it is repeated or of another type.
    fn get<T: Deserialize<'a>>(&self, name: &str) -> Option<Option<T>> {
        let mut values = self.named(name);
        match (values.next(), values.next()) {
            (None, _) => Some(None),
            (Some(value), None) => serde_json::from_str(value.get()).ok(),
            _ => None,
        }
    }
}

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn for_everyone(body: &'static str) -> Parsed {
        Parsed::Envelope(Envelope { body: body.into(), ..Envelope::default() })
    }

    #[test]
    fn what_go_writes_is_understood() {
        assert_eq!(parse(br#"{"URL":"","Session":null,"Body":"aGk="}"#), for_everyone("hi"));
        assert_eq!(parse(br#"{"session":{},"body":"Pz8\/\n"}"#), for_everyone("???"));
    }

    #[test]
    fn only_what_names_no_recipient_is_unrecognized() {
        for text in ["hi", "", "[1]", "{", r#"{"a":{"url":1}}"#, r#"{"body":"not base64"}"#] {
            assert_eq!(parse(text.as_bytes()), Parsed::Unrecognized, "{text}");
        }
        for text in [
            r#"{"url":"/a"}"#,
            r#"{"url":1,"body":""}"#,
            r#"{"\u0075rl":"/a","body":"!"}"#,
            r#"{"url":"/a","url":"","body":""}"#,
            r#"{"session":"a","body":""}"#,
            r#"{"session":[],"body":""}"#,
            r#"{"session":{"uuid":null},"body":""}"#,
            r#"{"session":{"uuid":"a"},"body":null}"#,
            "{'session': {'uuid': 'a'}, 'body': ''}",
        ] {
            assert!(matches!(parse(text.as_bytes()), Parsed::Malformed(_)), "{text}");
        }
    }

    fn peers() -> impl Strategy<Value = Peer> {
        ("/.*", "[A-Z].*", ".*").prop_map(|(url, name, value)| Peer {
            uuid: "id".into(),
            url,
            attributes: vec![(name, value)],
        })
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn an_echo_names_its_sender(peer in peers(), body: Vec<u8>) {
            let Parsed::Envelope(echo) = parse(&write(&peer, None, Content::Body(&body))) else {
                panic!("not an envelope");
            };
            let session = vec![peer.attributes[0].clone(), ("uuid".into(), peer.uuid)];
            prop_assert_eq!(echo, Envelope { url: Some(peer.url), session, body: body.into() });
        }

        #[test]
        fn damage_never_makes_a_broadcast(peer in peers(), at: prop::sample::Index, byte: u8) {
            let mut message = write(&peer, None, Content::Body(b"secret"));
            let at = 1 + at.index(message.len() - 1);
            if at > r#"{"url"#.len() {
                prop_assert!(matches!(parse(&message[..at]), Parsed::Malformed(_)));
            }
            message[at] = byte;
            match parse(&message) {
                Parsed::Envelope(it) => prop_assert!(it.url.is_some() || !it.session.is_empty()),
                other => prop_assert_ne!(other, Parsed::Unrecognized),
            }
        }
    }
}
