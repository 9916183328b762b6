//! YAML, with anchors and merge keys.

use std::collections::HashMap;
use std::str::Chars;

use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use super::SyntaxError;
use crate::config::node::{Node, Value};

const MAX_DEPTH: usize = 256;
/// Aliases of aliases multiply, so a few lines could otherwise fill the memory.
const MAX_NODES: usize = 2_000_000;

pub fn parse(text: &str) -> Result<Node, SyntaxError> {
    let mut builder =
        Builder { parser: Parser::new_from_str(text), anchors: HashMap::new(), nodes: 0 };
    let root =
        builder.node(0)?.ok_or_else(|| SyntaxError::new(0, "the file holds only comments"))?;
    match builder.node(0)? {
        Some(second) if second.value != Value::Null => Err(SyntaxError::new(
            second.at.line,
            "a config is one YAML document, and a second starts here",
        )),
        _ => Ok(root),
    }
}

struct Builder<'a> {
    parser: Parser<Chars<'a>>,
    /// Each anchored node, with how many nodes it holds.
    anchors: HashMap<usize, (Node, usize)>,
    nodes: usize,
}

impl Builder<'_> {
    /// The next node, or `None` at the end of the enclosing collection.
    fn node(&mut self, depth: usize) -> Result<Option<Node>, SyntaxError> {
        let (event, mark) = (self.parser.next_token()).map_err(|error| {
            SyntaxError::new(error.marker().line(), format!("invalid YAML: {}", error.info()))
        })?;
        let line = mark.line();
        if depth > MAX_DEPTH || self.nodes > MAX_NODES {
            return Err(SyntaxError::new(
                line,
                "the YAML is nested too deeply, or its aliases expand too far",
            ));
        }
        let nodes_before = self.nodes;
        self.nodes += 1;
        let (value, anchor) = match event {
            Event::Nothing | Event::StreamStart | Event::DocumentStart | Event::DocumentEnd => {
                return self.node(depth);
            }
            Event::StreamEnd | Event::SequenceEnd | Event::MappingEnd => return Ok(None),
            Event::Alias(anchor) => {
                let (node, size) = self
                    .anchors
                    .get(&anchor)
                    .ok_or_else(|| SyntaxError::new(line, "an alias refers to itself"))?;
                self.nodes += size;
                return Ok(Some(node.clone()));
            }
            Event::Scalar(text, TScalarStyle::Plain, anchor, None) => (plain_scalar(&text), anchor),
            Event::Scalar(text, _, anchor, _) => (Value::Text(text), anchor),
            Event::SequenceStart(anchor, _) => (self.list(depth + 1)?, anchor),
            Event::MappingStart(anchor, _) => (self.map(depth + 1)?, anchor),
        };
        let node = Node::new(value, line);
        if anchor != 0 {
            self.anchors.insert(anchor, (node.clone(), self.nodes - nodes_before));
        }
        Ok(Some(node))
    }

    fn list(&mut self, depth: usize) -> Result<Value, SyntaxError> {
        std::iter::from_fn(|| self.node(depth).transpose())
            .collect::<Result<_, _>>()
            .map(Value::List)
    }

    fn map(&mut self, depth: usize) -> Result<Value, SyntaxError> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        while let Some(key) = self.node(depth)? {
            let line = key.at.line;
            let value = self.node(depth)?.map_or(Value::Null, |node| node.value);
            let key = match key.value {
                Value::Text(text) | Value::Number(text) => text,
                Value::Bool(flag) => flag.to_string(),
                _ => return Err(SyntaxError::new(line, "a key must be a string")),
            };
            match (key.as_str(), value) {
                ("<<", Value::Map(inherited)) => merged.extend(inherited),
                ("<<", Value::List(maps)) => {
                    merged.extend(maps.iter().flat_map(|map| map.entries().to_vec()))
                }
                (_, value) => entries.push((key, Node::new(value, line))),
            }
        }
        for (key, node) in merged {
            if entries.iter().all(|(own, _)| *own != key) {
                entries.push((key, node));
            }
        }
        Ok(Value::Map(entries))
    }
}

fn plain_scalar(word: &str) -> Value {
    match word {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => Value::Bool(true),
        "false" | "False" | "FALSE" => Value::Bool(false),
        _ => Value::number_or_text(word),
    }
}
