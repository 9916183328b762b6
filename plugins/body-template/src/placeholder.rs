//! What stands between braces, and where its value comes from.

use std::collections::{BTreeMap, btree_map::Entry};
use std::str::FromStr;

use weir_sdk::serde_json::{self, Value, value::RawValue};
use weir_sdk::{Error, Request, Result};

pub enum Failure {
    /// The request lacks something. The client may be told what.
    Client(String),
    Gateway(Error),
}

pub struct Placeholder {
    name: String,
    source: Source,
    optional: bool,
}

enum Source {
    Param(String),
    Query(String),
    Header(String),
    Field(Document, Vec<String>),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Document {
    Body,
    Claims,
    Reply(u32),
}

impl FromStr for Placeholder {
    type Err = Error;

    fn from_str(written: &str) -> Result<Self> {
        let name = written.strip_suffix('?').unwrap_or(written);
        let source = Source::parse(name).ok_or_else(|| {
            format!("{{{written}}} is not a placeholder such as {{id}}, {{query.x}}, {{header.x}}, {{body.x}}, {{JWT.x}} or {{resp0_x}}")
        })?;
        Ok(Self { name: name.to_owned(), source, optional: name != written })
    }
}

impl Source {
    fn parse(name: &str) -> Option<Self> {
        if name.contains('{') || name.split('.').any(str::is_empty) {
            return None;
        }
        let field = |document, path: &str| {
            Self::Field(document, path.split_terminator('.').map(str::to_owned).collect())
        };

        let (head, path) = name.split_once(['_', '.']).unwrap_or((name, ""));
        if let Some(step) = head.strip_prefix("resp").and_then(|step| step.parse().ok()) {
            return Some(field(Document::Reply(step), path));
        }
        match name.split_once('.').unwrap_or((name, "")) {
            ("body", path) => Some(field(Document::Body, path)),
            ("JWT", path) => Some(field(Document::Claims, path)),
            (param, "") if !param.contains([' ', '"']) => Some(Self::Param(param.to_owned())),
            ("query", name) => Some(Self::Query(name.to_owned())),
            ("header", name) => Some(Self::Header(name.to_owned())),
            _ => None,
        }
    }
}

impl Placeholder {
    /// The value as JSON text. Values from documents are copied unparsed, so numbers keep their digits.
    pub fn json(&self, sources: &mut Sources<'_>) -> Result<String, Failure> {
        let quoted = |text: Option<String>| text.map(|text| Value::from(text).to_string());
        let found = match &self.source {
            Source::Param(name) => quoted(sources.request.param(name)),
            Source::Query(name) => quoted(sources.request.query_param(name)),
            Source::Header(name) => quoted(sources.request.header(name)),
            Source::Field(document, path) => {
                let value = sources
                    .document(*document)?
                    .and_then(|root| path.iter().try_fold(root, |value, key| child(value, key)));
                value.map(|value| value.get().to_owned())
            }
        };
        found
            .or_else(|| self.optional.then(|| "null".to_owned()))
            .ok_or_else(|| self.failure("is missing"))
    }

    /// The value as a part of a longer string.
    pub fn text(&self, sources: &mut Sources<'_>) -> Result<String, Failure> {
        let json = self.json(sources)?;
        match json.as_bytes().first() {
            Some(b'"') => {
                serde_json::from_str(&json).map_err(|_| self.failure("is not valid text"))
            }
            Some(b'n') if self.optional => Ok(String::new()),
            Some(b'{' | b'[' | b'n') => Err(self.failure("must be a string, number or boolean")),
            _ => Ok(json),
        }
    }

    fn failure(&self, problem: &str) -> Failure {
        let message = format!("{} {problem}", self.name);
        match self.source {
            Source::Param(_) | Source::Field(Document::Reply(_), _) => {
                Failure::Gateway(Error::new(message))
            }
            _ => Failure::Client(message),
        }
    }
}

fn child<'a>(parent: &'a RawValue, key: &str) -> Option<&'a RawValue> {
    if parent.get().starts_with('[') {
        serde_json::from_str::<Vec<&RawValue>>(parent.get())
            .ok()?
            .get(key.parse::<usize>().ok()?)
            .copied()
    } else {
        serde_json::from_str::<BTreeMap<String, &RawValue>>(parent.get()).ok()?.remove(key)
    }
}

/// A request, and the documents fetched from it so far. One that no placeholder names is never fetched.
pub struct Sources<'a> {
    request: &'a Request,
    documents: BTreeMap<Document, Option<Box<RawValue>>>,
}

impl<'a> Sources<'a> {
    pub fn new(request: &'a Request) -> Self {
        Self { request, documents: BTreeMap::new() }
    }

    fn document(&mut self, document: Document) -> Result<Option<&RawValue>, Failure> {
        let fetched = match self.documents.entry(document) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(fetch(self.request, document)?),
        };
        Ok(fetched.as_deref())
    }
}

fn fetch(request: &Request, document: Document) -> Result<Option<Box<RawValue>>, Failure> {
    match document {
        Document::Claims => request.claims().map_err(Failure::Gateway),
        Document::Reply(step) => request.earlier_reply(step).map_err(Failure::Gateway),
        Document::Body => match request.body().map_err(Failure::Gateway)? {
            body if body.is_empty() => Ok(None),
            body => serde_json::from_slice(&body)
                .map(Some)
                .map_err(|_| Failure::Client("the body is not JSON".to_owned())),
        },
    }
}
