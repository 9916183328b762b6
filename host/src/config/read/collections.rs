//! Settings that hold other settings.

use serde_json::json;

use super::{Node, Reader, Setting};
use crate::config::node::Value;
use crate::config::{Located, spelling};
use crate::json::{Json, Object};

impl<T: Setting> Setting for Option<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        T::read(node, reader).map(Some)
    }

    fn absent() -> Option<Self> {
        Some(None)
    }

    fn schema() -> serde_json::Value {
        T::schema()
    }
}

impl<T: Setting> Setting for Located<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        Some(Self { value: T::read(node, reader)?, at: node.at.clone() })
    }

    fn absent() -> Option<Self> {
        Some(Self { value: T::absent()?, at: Default::default() })
    }

    fn schema() -> serde_json::Value {
        T::schema()
    }
}

/// A lone string counts as a list of one.
impl<T: Setting> Setting for Vec<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        match &node.value {
            Value::List(items) => {
                Some(items.iter().filter_map(|item| T::read(item, reader)).collect())
            }
            Value::Text(_) => T::read(node, reader).map(|item| vec![item]),
            _ => reader.mismatch(node, "a list"),
        }
    }

    fn absent() -> Option<Self> {
        Some(Vec::new())
    }

    fn schema() -> serde_json::Value {
        json!({"type": "array", "items": T::schema()})
    }
}

/// An object whose keys the user chooses, in the file's order. None of them is a comment.
#[derive(Clone, Debug, PartialEq)]
pub struct Named<T>(pub Vec<(String, T)>);

impl<T> Named<T> {
    pub fn get(&self, name: &str) -> Option<&T> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// Reads the entries whose key `wanted` accepts.
    pub(in crate::config) fn read_some(
        node: &Node,
        reader: &mut Reader,
        wanted: fn(&str) -> bool,
    ) -> Option<Self>
    where
        T: Setting,
    {
        let Value::Map(entries) = &node.value else { return reader.mismatch(node, "an object") };
        let mut named = Self(Vec::new());
        for (key, node) in entries.iter().filter(|(key, _)| wanted(key)) {
            let key = spelling::trim(key);
            if named.get(key).is_some() {
                reader.problems.error(&node.at, "this name is used twice");
            }
            named.0.extend(T::read(node, reader).map(|value| (key.to_owned(), value)));
        }
        Some(named)
    }
}

impl<T: Setting> Setting for Named<T> {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        Self::read_some(node, reader, |_| true)
    }

    fn absent() -> Option<Self> {
        Some(Self(Vec::new()))
    }

    fn schema() -> serde_json::Value {
        json!({"type": "object", "additionalProperties": T::schema()})
    }
}

impl Setting for Json {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        Some(match &node.value {
            Value::Null => Json::NULL,
            Value::Bool(flag) => Json::from(*flag),
            Value::Number(digits) => {
                Json::number(digits).or_else(|| reader.mismatch(node, "a number of JSON's"))?
            }
            Value::Text(_) => Json::text(&reader.text(node, "a string")?),
            Value::List(_) => Json::Array(Vec::read(node, reader)?),
            Value::Map(_) => Json::Object(Object::read(node, reader)?),
        })
    }

    fn schema() -> serde_json::Value {
        json!({})
    }
}

impl Setting for Object {
    fn read(node: &Node, reader: &mut Reader) -> Option<Self> {
        let Value::Map(entries) = &node.value else { return reader.mismatch(node, "an object") };
        let members = entries
            .iter()
            .filter_map(|(key, node)| Some((key.as_str().into(), Json::read(node, reader)?)));
        Some(members.collect())
    }

    fn schema() -> serde_json::Value {
        json!({"type": "object"})
    }
}
