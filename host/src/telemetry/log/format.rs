//! Words an event as one line, of text or of JSON.

use std::fmt::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::Timestamp;
use tracing::Event;
use tracing::field::{Field, Visit};

use crate::config::{LogFormat, LogLevel, LogPiece, Logging};

const MESSAGE: &str = "message";

pub struct Format {
    prefix: String,
    /// `None` for JSON.
    pieces: Option<Vec<LogPiece>>,
}

impl Format {
    pub fn new(settings: &Logging) -> Self {
        use LogPiece::*;
        let space = || Text(" ".into());
        let pieces = (settings.format != LogFormat::Json).then(|| match &settings.custom_format {
            Some(pattern) => pattern.0.clone(),
            None => {
                let prefix = [Prefix, space()].into_iter().filter(|_| !settings.prefix.is_empty());
                let time = [Time("%Y/%m/%d - %H:%M:%S%.3f".into()), Text(" ▶ ".into())];
                let rest = [Colour, Level(usize::MAX), ColourOff, space(), Message];
                prefix.chain(time).chain(rest).collect()
            }
        });
        Self { prefix: settings.prefix.clone(), pieces }
    }

    pub fn write(&self, line: &mut String, event: &Event, level: LogLevel, has_colour: bool) {
        match &self.pieces {
            Some(pieces) => self.write_text(pieces, line, event, level, has_colour),
            None => self.write_json(line, event, level),
        }
        line.push('\n');
    }

    fn write_text(
        &self,
        pieces: &[LogPiece],
        line: &mut String,
        event: &Event,
        level: LogLevel,
        has_colour: bool,
    ) {
        static SEQUENCE: AtomicU64 = AtomicU64::new(1);
        for piece in pieces {
            match piece {
                LogPiece::Text(text) => line.push_str(text),
                LogPiece::Time(format) => add(line, Timestamp::now().strftime(format)),
                LogPiece::Level(letters) => {
                    line.push_str(level.as_str().get(..*letters).unwrap_or(level.as_str()))
                }
                LogPiece::Prefix => add(&mut Escaping { line, is_json: false }, &self.prefix),
                LogPiece::Message => event.record(&mut Fields(Escaping { line, is_json: false })),
                LogPiece::Sequence => add(line, SEQUENCE.fetch_add(1, Ordering::Relaxed)),
                LogPiece::Colour if has_colour => line.push_str(colour(level)),
                LogPiece::ColourOff if has_colour => line.push_str("\x1b[0m"),
                LogPiece::Colour | LogPiece::ColourOff => {}
            }
        }
    }

    fn write_json(&self, line: &mut String, event: &Event, level: LogLevel) {
        let (now, level) = (Timestamp::now(), level.as_str());
        add(line, format_args!(r#"{{"@timestamp":"{now:.3}","@version":1,"level":"{level}""#));
        let mut fields = Fields(Escaping { line, is_json: true });
        if !self.prefix.is_empty() {
            fields.text("module", &self.prefix);
        }
        event.record(&mut fields);
        line.push('}');
    }
}

fn colour(level: LogLevel) -> &'static str {
    match level {
        LogLevel::Debug => "\x1b[36m",
        LogLevel::Info => "\x1b[32m",
        LogLevel::Warning => "\x1b[33m",
        LogLevel::Error | LogLevel::Critical => "\x1b[31m",
    }
}

fn add(line: &mut impl Write, value: impl fmt::Display) {
    // Only the value can fail, and what it wrote so far is still worth logging.
    let _cut_short = write!(line, "{value}");
}

/// Whatever is written stays on its line and, in JSON, in its string.
struct Escaping<'a> {
    line: &'a mut String,
    is_json: bool,
}

impl Write for Escaping<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let is_plain = |byte| matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\';
        if text.bytes().all(is_plain) {
            return self.line.write_str(text);
        }
        text.chars().try_for_each(|letter| match (letter, self.is_json) {
            ('"' | '\\', true) => write!(self.line, "\\{letter}"),
            _ if !letter.is_control() => self.line.write_char(letter),
            (_, true) => write!(self.line, "\\u{:04x}", u32::from(letter)),
            (_, false) => write!(self.line, "{}", letter.escape_default()),
        })
    }
}

/// The message, which `tracing` hands over first, and then each field with its name.
struct Fields<'a>(Escaping<'a>);

impl Fields<'_> {
    fn name(&mut self, name: &str) {
        let parts = match (self.0.is_json, name) {
            (true, _) => [",\"", name, "\":"],
            (false, MESSAGE) => return,
            (false, _) => [" ", name, "="],
        };
        self.0.line.extend(parts);
    }

    fn text(&mut self, name: &str, value: impl fmt::Display) {
        self.name(name);
        let quote = if self.0.is_json { "\"" } else { "" };
        self.0.line.push_str(quote);
        add(&mut self.0, value);
        self.0.line.push_str(quote);
    }
}

impl Visit for Fields<'_> {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.name(field.name());
        add(self.0.line, value);
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.text(field.name(), value);
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.text(field.name(), format_args!("{value:?}"));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn escaped(text: &str, is_json: bool) -> String {
        let mut line = String::new();
        add(&mut Escaping { line: &mut line, is_json }, text);
        line
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_stays_on_its_line_and_in_its_string(text in "(?s).{0,40}") {
            prop_assert!(!escaped(&text, false).contains(char::is_control));
            let json = format!("\"{}\"", escaped(&text, true));
            prop_assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
        }
    }
}
