//! The way to `serde_json`'s tree, for libraries that read a whole document.

use serde_json::{Map, Value};

use super::{Json, Kind, Object, Raw};

impl Json {
    /// `None` if a number is too large for a float.
    pub fn to_value(&self) -> Option<Value> {
        match self {
            Self::Object(object) => object.to_value(),
            Self::Array(items) => items.iter().map(Self::to_value).collect(),
            // `serde_json` also refuses lone surrogates, and nesting that `max_nesting` may allow.
            Self::Raw(Raw(text)) => {
                serde_json::from_slice(text).ok().or_else(|| match self.kind() {
                    Kind::Object | Kind::Array => self.opened().to_value(),
                    Kind::Text => self.scalar().map(Value::from),
                    _ => None,
                })
            }
        }
    }
}

impl Object {
    pub fn to_value(&self) -> Option<Value> {
        let members =
            self.iter().map(|(key, value)| Some((key.as_str().into(), value.to_value()?)));
        members.collect::<Option<Map<_, _>>>().map(Value::Object)
    }
}
