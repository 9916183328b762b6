pub(crate) mod amqp;
pub(crate) mod http;
mod rules;
mod services;
pub(crate) mod websocket;

pub(crate) use services::{Mock, STATE, State, context, log, metrics, now, outbound, store};

use crate::message::Pairs;

pub(crate) type Lent<T> = T;

pub(crate) mod types {
    #[derive(Clone, Debug)]
    pub(crate) enum Error {
        Invalid(String),
        Denied(String),
        Limit(String),
        Unavailable(String),
        Other(String),
    }
}

type Result<T = ()> = std::result::Result<T, types::Error>;

/// Sets or removes one pair.
pub(crate) fn put(pairs: &mut Pairs, name: &str, value: Option<&str>) {
    pairs.retain(|(key, _)| key != name);
    pairs.extend(value.map(|value| (name.to_owned(), value.to_owned())));
}
