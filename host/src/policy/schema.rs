//! `validation/json-schema`: a request's body must fit a schema.

use jsonschema::{Draft, ValidationError, Validator};
use serde_json::Value;

use crate::config::{Located, Problems};
use crate::json::Json;
use crate::message::{Fault, Request, Side};
use crate::shared::Limits;

const MAX_LISTED: usize = 10;
/// In a larger body only the first violation is looked for, since there may be millions.
const MAX_SEARCHED_BYTES: usize = 64 << 10;
const MAX_VIOLATION_LETTERS: usize = 300;

pub struct Schema {
    validator: Validator,
    limits: Limits,
}

impl Schema {
    pub fn new(schema: &Located<Json>, limits: Limits, problems: &mut Problems) -> Option<Self> {
        let validator = problems.check(&schema.at, compile(schema))?;
        Some(Self { validator, limits })
    }

    /// Leaves the body whole, and as it was sent.
    pub async fn check(&self, request: &mut Request) -> Result<(), Fault> {
        let body = request.body.content(&request.headers, self.limits.max_body_bytes, Side::Client);
        let body = tokio::time::timeout(request.timeout, body)
            .await
            .map_err(|_| Side::Client.was_too_slow("timeout"))??;
        if body.trim_ascii().is_empty() {
            return Err(Fault::Invalid("the body is empty, and JSON is expected".into()));
        }
        let document = Json::parse(&body, self.limits.max_nesting)
            .map_err(|error| Fault::Invalid(format!("the body is {error}")))?
            .to_value()
            .ok_or_else(|| Fault::Invalid("the body has a number that is out of range".into()))?;

        let Err(first) = self.validator.validate(&document) else { return Ok(()) };
        let violations: Vec<_> = match body.len() {
            ..=MAX_SEARCHED_BYTES => {
                self.validator.iter_errors(&document).take(MAX_LISTED).map(describe).collect()
            }
            _ => vec![describe(first)],
        };
        Err(Fault::Invalid(format!("the body does not fit the schema: {}", violations.join("; "))))
    }
}

fn compile(schema: &Json) -> Result<Validator, String> {
    let mut schema = schema.to_value().ok_or("the schema has a number that is out of range")?;
    if let Some(keywords) = schema.as_object_mut() {
        let names_no_draft =
            |url: &str| url.trim_end_matches('#').ends_with("json-schema.org/schema");
        keywords.retain(|key, url| key != "$schema" || !url.as_str().is_some_and(names_no_draft));
    }
    let options = || jsonschema::options().offline().should_validate_formats(true);
    let older_drafts = match schema.get("$schema") {
        Some(_) => &[][..],
        None => &[Draft::Draft7, Draft::Draft4],
    };
    options().build(&schema).or_else(|error| {
        let as_older = |draft: &Draft| options().with_draft(*draft).build(&schema).ok();
        older_drafts.iter().find_map(as_older).ok_or_else(|| explain(&error, &schema))
    })
}

fn explain(error: &ValidationError, schema: &Value) -> String {
    match error.instance_path().as_str() {
        _ if error.kind().keyword() == "$ref" => {
            format!("a reference must lead inside the schema, since nothing is fetched: {error}")
        }
        path if !path.is_empty() && schema.pointer(path).is_some() => {
            format!("the schema is invalid at {path}: {error}")
        }
        _ => format!("the schema is invalid: {error}"),
    }
}

/// Without the value, which may be a secret and would reach the log.
fn describe(violation: ValidationError) -> String {
    let text = match violation.instance_path().as_str() {
        "" => violation.masked().to_string(),
        path => format!("{path}: {}", violation.masked()),
    };
    text.chars().take(MAX_VIOLATION_LETTERS).collect()
}
