//! TOML.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Lines, SyntaxError};
use crate::config::node::{Node, Value};

pub fn parse(text: &str) -> Result<Node, SyntaxError> {
    let lines = Lines::of(text);
    let table = DeTable::parse(text).map_err(|error| {
        let line = error.span().map_or(0, |span| lines.at(span.start));
        SyntaxError::new(line, format!("invalid TOML: {}", error.message()))
    })?;
    Ok(Node::new(convert_table(table.get_ref(), &lines), 1))
}

fn convert_table(table: &DeTable, lines: &Lines) -> Value {
    Value::Map(
        table
            .iter()
            .map(|(key, value)| (key.get_ref().to_string(), convert(value, lines)))
            .collect(),
    )
}

fn convert(spanned: &Spanned<DeValue>, lines: &Lines) -> Node {
    let value = match spanned.get_ref() {
        DeValue::String(text) => Value::Text(text.to_string()),
        DeValue::Boolean(flag) => Value::Bool(*flag),
        DeValue::Datetime(moment) => Value::Text(moment.to_string()),
        DeValue::Integer(integer) => {
            match i128::from_str_radix(integer.as_str(), integer.radix()) {
                Ok(number) => Value::Number(number.to_string()),
                Err(_) => Value::Text(integer.to_string()),
            }
        }
        DeValue::Float(float) => Value::number_or_text(float.as_str()),
        DeValue::Array(items) => {
            Value::List(items.iter().map(|item| convert(item, lines)).collect())
        }
        DeValue::Table(table) => convert_table(table, lines),
    };
    Node::new(value, lines.at(spanned.span().start))
}
