//! Between AMQP's typed values and the gateway's JSON, text and headers.

use http::{HeaderMap, HeaderValue, header};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use serde_json::{Value, json};

use crate::config::{Located, Problems};
use crate::json::Object;
use crate::message::url;

/// A table of the config's, such as a queue's arguments.
pub fn table(object: &Located<Object>, problems: &mut Problems) -> FieldTable {
    let members = serde_json::from_slice(&object.to_bytes()).map_err(|error| error.to_string());
    problems.check(&object.at, members.and_then(table_of)).unwrap_or_default()
}

fn table_of(members: serde_json::Map<String, Value>) -> Result<FieldTable, String> {
    let mut table = FieldTable::default();
    for (key, value) in members {
        let key = ShortString::try_new(key).map_err(|error| format!("a key is unfit: {error}"))?;
        table.insert(key, from_json(value)?);
    }
    Ok(table)
}

fn from_json(value: Value) -> Result<AMQPValue, String> {
    Ok(match value {
        Value::Null => AMQPValue::Void,
        Value::Bool(flag) => AMQPValue::Boolean(flag),
        Value::Number(number) => match number.as_i64() {
            Some(whole) => AMQPValue::LongLongInt(whole),
            None => AMQPValue::Double(number.as_f64().unwrap_or_default()),
        },
        Value::String(text) => AMQPValue::LongString(text.into()),
        Value::Array(items) => {
            let items: Result<Vec<_>, _> = items.into_iter().map(from_json).collect();
            AMQPValue::FieldArray(items?.into())
        }
        Value::Object(members) => AMQPValue::FieldTable(table_of(members)?),
    })
}

/// Text as it is, and anything else as JSON.
pub fn text(value: &AMQPValue) -> String {
    match to_json(value) {
        Value::String(text) => text,
        other => other.to_string(),
    }
}

fn to_json(value: &AMQPValue) -> Value {
    match value {
        AMQPValue::Void => Value::Null,
        AMQPValue::Boolean(flag) => json!(flag),
        AMQPValue::ShortShortInt(number) => json!(number),
        AMQPValue::ShortShortUInt(number) => json!(number),
        AMQPValue::ShortInt(number) => json!(number),
        AMQPValue::ShortUInt(number) => json!(number),
        AMQPValue::LongInt(number) => json!(number),
        AMQPValue::LongUInt(number) => json!(number),
        AMQPValue::LongLongInt(number) => json!(number),
        AMQPValue::Timestamp(seconds) => json!(seconds),
        AMQPValue::Float(number) => json!(number),
        AMQPValue::Double(number) => json!(number),
        AMQPValue::DecimalValue(it) => json!(f64::from(it.value) / 10f64.powi(it.scale.into())),
        AMQPValue::ShortString(text) => json!(text.as_str()),
        AMQPValue::LongString(text) => json!(String::from_utf8_lossy(text.as_bytes())),
        AMQPValue::ByteArray(bytes) => json!(bytes.as_slice()),
        AMQPValue::FieldArray(items) => items.into_iter().map(to_json).collect(),
        AMQPValue::FieldTable(table) => {
            table.into_iter().map(|(key, value)| (key.as_str(), to_json(value))).collect()
        }
    }
}

/// Text that no header can hold is percent-encoded, so that it neither splits one nor fails its message.
pub fn header_value(text: &str) -> HeaderValue {
    (HeaderValue::from_bytes(text.as_bytes()))
        .or_else(|_| HeaderValue::from_str(&url::encode(text)))
        .expect("percent-encoded text is plain ASCII")
}

/// Sets the headers that say what a message's body is.
pub fn describe_body(content_type: Option<&str>, encoding: Option<&str>, headers: &mut HeaderMap) {
    // Many publishers put a character set here, which HTTP would take for a compression.
    let encoding = encoding.filter(|name| matches!(*name, "gzip" | "deflate" | "br" | "zstd"));
    for (name, text) in [(header::CONTENT_TYPE, content_type), (header::CONTENT_ENCODING, encoding)]
    {
        match text {
            Some(text) => headers.insert(name, header_value(text)),
            None => headers.remove(name),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_comes_back_from_a_table_unchanged() {
        let value = json!({"a": [1, -2.5, true, null, "é"], "b": {"c": 9_007_199_254_740_993_i64}});
        assert_eq!(to_json(&from_json(value.clone()).unwrap()), value);
        assert!(from_json(json!({"k".repeat(256): 1})).is_err());
    }

    #[test]
    fn a_line_break_cannot_split_a_header() {
        assert_eq!(header_value("a\r\nb: c"), "a%0D%0Ab%3A%20c");
        assert_eq!(header_value("café.new").as_bytes(), "café.new".as_bytes());
    }
}
