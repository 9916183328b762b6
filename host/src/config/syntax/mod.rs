//! Bytes to a [`Node`] tree, with line numbers.

mod json;
mod text;
mod toml;
mod yaml;

use std::path::Path;

use super::node::Node;

const ODD_SPACES: [char; 3] = ['\u{a0}', '\u{200b}', '\u{feff}'];

#[derive(Clone, Copy, Debug)]
pub enum Format {
    Json,
    Yaml,
    Toml,
}

impl Format {
    pub fn of(path: &Path) -> Self {
        match path
            .extension()
            .map(|extension| extension.to_string_lossy().to_lowercase())
            .as_deref()
        {
            Some("yaml" | "yml") => Self::Yaml,
            Some("toml") => Self::Toml,
            _ => Self::Json,
        }
    }
}

#[derive(Debug)]
pub struct SyntaxError {
    pub line: usize,
    pub message: String,
}

impl SyntaxError {
    fn new(line: usize, message: impl Into<String>) -> Self {
        Self { line, message: message.into() }
    }
}

pub fn parse(bytes: &[u8], format: Format) -> Result<Node, SyntaxError> {
    let text = text::decode(bytes)?;
    if text.trim().is_empty() {
        return Err(SyntaxError::new(0, "the file is empty"));
    }
    let parsed = match format {
        Format::Json => json::parse(&text),
        Format::Yaml => yaml::parse(&text),
        Format::Toml => toml::parse(&text),
    };
    let mut root = parsed.map_err(|error| with_likely_cause(error, &text))?;
    root.name_children();
    Ok(root)
}

/// Names what editors and templates leave in a file, which a parser calls only "unexpected".
fn with_likely_cause(mut error: SyntaxError, text: &str) -> SyntaxError {
    let line = text.lines().nth(error.line.saturating_sub(1)).unwrap_or_default();
    // YAML notices such a space only on a later line.
    let odd_space = text.lines().take(error.line).position(|line| line.contains(ODD_SPACES));
    if text.trim_start().starts_with("```") {
        error.message += "; remove the ``` lines of Markdown around the config";
    } else if line.contains("{{") {
        error.message += "; this looks like a template, which must be rendered first";
    } else if line.contains(['“', '”', '‘', '’']) {
        error.message += "; this line has curly quotes";
    } else if line.contains(ODD_SPACES) {
        error.message += "; this line has a no-break or zero-width space";
    } else if line.contains("NaN") || line.contains("Infinity") {
        error.message += "; NaN and Infinity are not numbers here";
    } else if let Some(index) = odd_space {
        error.message += &format!("; line {} has a no-break or zero-width space", index + 1);
    }
    error
}

/// Finds the line of a byte offset.
struct Lines(Vec<usize>);

impl Lines {
    fn of(text: &str) -> Self {
        Self(memchr::memchr_iter(b'\n', text.as_bytes()).collect())
    }

    fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|line_end| *line_end < offset) + 1
    }
}
