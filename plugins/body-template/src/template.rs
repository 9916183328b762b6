//! A JSON document whose strings may hold placeholders.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de};
use weir_sdk::serde_json::{self, Value, value::RawValue};
use weir_sdk::{Error, Result};

use crate::placeholder::{Failure, Placeholder, Sources};

/// The document as a flat run of pieces, compiled once.
pub struct Template(Vec<Piece>);

enum Piece {
    Json(String),
    /// A string that is one placeholder and no more. It becomes the value, of whatever type.
    Value(Placeholder),
    Text(Vec<Part>),
}

enum Part {
    Literal(String),
    Placeholder(Placeholder),
}

impl<'de> Deserialize<'de> for Template {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut template = Self(Vec::new());
        template
            .compile(&Box::<RawValue>::deserialize(deserializer)?)
            .map_err(de::Error::custom)?;
        Ok(template)
    }
}

impl Template {
    fn compile(&mut self, json: &RawValue) -> Result {
        let json = json.get();
        if json.starts_with('{') {
            self.push_json("{");
            for (index, (key, value)) in
                serde_json::from_str::<BTreeMap<String, &RawValue>>(json)?.into_iter().enumerate()
            {
                self.push_json(&format!("{}{}:", separator(index), Value::from(key)));
                self.compile(value)?;
            }
            self.push_json("}");
        } else if json.starts_with('[') {
            self.push_json("[");
            for (index, item) in
                serde_json::from_str::<Vec<&RawValue>>(json)?.into_iter().enumerate()
            {
                self.push_json(separator(index));
                self.compile(item)?;
            }
            self.push_json("]");
        } else if json.starts_with('"') {
            self.0.push(
                match <[Part; 1]>::try_from(split(&serde_json::from_str::<String>(json)?)?) {
                    Ok([Part::Placeholder(placeholder)]) => Piece::Value(placeholder),
                    Ok(literal) => Piece::Text(literal.into()),
                    Err(parts) => Piece::Text(parts),
                },
            );
        } else {
            self.push_json(json);
        }
        Ok(())
    }

    fn push_json(&mut self, json: &str) {
        match self.0.last_mut() {
            Some(Piece::Json(last)) => last.push_str(json),
            _ => self.0.push(Piece::Json(json.to_owned())),
        }
    }

    pub fn render(&self, sources: &mut Sources<'_>, output: &mut String) -> Result<(), Failure> {
        for piece in &self.0 {
            match piece {
                Piece::Json(json) => output.push_str(json),
                Piece::Value(placeholder) => output.push_str(&placeholder.json(sources)?),
                Piece::Text(parts) => {
                    let mut text = String::new();
                    for part in parts {
                        match part {
                            Part::Literal(literal) => text.push_str(literal),
                            Part::Placeholder(placeholder) => {
                                text.push_str(&placeholder.text(sources)?)
                            }
                        }
                    }
                    output.push_str(&Value::from(text).to_string());
                }
            }
        }
        Ok(())
    }
}

fn separator(index: usize) -> &'static str {
    if index == 0 { "" } else { "," }
}

/// `{{` and `}}` stand for braces.
fn split(text: &str) -> Result<Vec<Part>> {
    let (mut parts, mut rest) = (Vec::new(), text);
    while !rest.is_empty() {
        let plain = rest.find(['{', '}']).unwrap_or(rest.len());
        let (part, length) = if plain > 0 {
            (Part::Literal(rest[..plain].to_owned()), plain)
        } else if rest.starts_with("{{") || rest.starts_with("}}") {
            (Part::Literal(rest[..1].to_owned()), 2)
        } else if let Some((name, _)) =
            rest.strip_prefix('{').and_then(|inner| inner.split_once('}'))
        {
            (Part::Placeholder(name.parse()?), name.len() + 2)
        } else {
            return Err(Error::new("a brace has no partner; write {{ or }} for a literal one"));
        };
        parts.push(part);
        rest = &rest[length..];
    }
    Ok(parts)
}
