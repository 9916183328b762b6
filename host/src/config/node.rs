//! The tree that every file format is parsed into.

use super::Location;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub value: Value,
    pub at: Location,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    /// As written, in JSON's syntax, so that no digit is lost.
    Number(String),
    Text(String),
    List(Vec<Node>),
    /// In the file's order, repeated keys included.
    Map(Vec<(String, Node)>),
}

impl Node {
    pub fn new(value: Value, line: usize) -> Self {
        Self { value, at: Location::line(line) }
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        self.entries().iter().rev().find(|(name, _)| name == key).map(|(_, node)| node)
    }

    /// Empty unless this is a map.
    pub fn entries(&self) -> &[(String, Node)] {
        match &self.value {
            Value::Map(entries) => entries,
            _ => &[],
        }
    }

    pub fn kind(&self) -> &'static str {
        match self.value {
            Value::Null => "null",
            Value::Bool(_) => "a boolean",
            Value::Number(_) => "a number",
            Value::Text(_) => "a string",
            Value::List(_) => "a list",
            Value::Map(_) => "an object",
        }
    }

    /// Gives every node below this one its key path.
    pub fn name_children(&mut self) {
        match &mut self.value {
            Value::List(items) => {
                for (index, item) in items.iter_mut().enumerate() {
                    item.at.path = format!("{}[{index}]", self.at.path).into();
                    item.name_children();
                }
            }
            Value::Map(entries) => {
                for (key, item) in entries {
                    item.at.path = self.at.key(key).path;
                    item.name_children();
                }
            }
            _ => {}
        }
    }
}

impl Value {
    /// A bare word of YAML or TOML: a number if JSON can write it as one.
    pub fn number_or_text(word: &str) -> Self {
        let unsigned = word.strip_prefix('+').unwrap_or(word);
        match unsigned.parse::<serde_json::Number>() {
            Ok(_) => Self::Number(unsigned.to_owned()),
            Err(_) => Self::Text(word.to_owned()),
        }
    }
}
