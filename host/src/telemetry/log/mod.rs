//! The log. A line is formatted where it happens, and written by another thread.

mod format;
mod outlet;
mod syslog;

use std::cell::RefCell;
use std::fmt;
use std::io::{IsTerminal, Write};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::config::{LogLevel, Logging};
use format::Format;
use outlet::Outlet;

/// The target of a request's line, which goes to standard output whatever the level.
pub const ACCESS: &str = "access";
/// The target of a line that scripts wait for, which also goes there whatever the level.
pub const ANNOUNCEMENT: &str = "announcement";
/// The target of an error after which a part of the gateway has given up.
pub const CRITICAL: &str = "critical";

/// How long an exit waits for a reader that has stopped reading.
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

static STYLE: LazyLock<ArcSwap<Style>> =
    LazyLock::new(|| ArcSwap::from_pointee(Style::new(&Logging::default(), false)));
static STDOUT: Outlet = Outlet::new(write_to_stdout);
static SYSLOG: Outlet = Outlet::new(syslog::send);

struct Style {
    settings: Logging,
    level: LogLevel,
    format: Format,
    has_colour: bool,
}

impl Style {
    fn new(settings: &Logging, debug: bool) -> Self {
        Self {
            settings: settings.clone(),
            level: if debug { LogLevel::Debug } else { settings.level },
            format: Format::new(settings),
            has_colour: std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
        }
    }
}

/// Starts the log, or changes its settings.
pub fn configure(settings: &Logging, debug: bool) {
    STYLE.store(Arc::new(Style::new(settings, debug)));
    if tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Log)).is_err() {
        // Each place that logs remembers whether it is wanted.
        tracing::callsite::rebuild_interest_cache();
    }
}

/// Waits until every line so far is written.
pub fn flush() {
    SYSLOG.flush(FLUSH_PATIENCE);
    STDOUT.flush(FLUSH_PATIENCE);
}

pub fn dropped_lines() -> u64 {
    STDOUT.dropped() + SYSLOG.dropped()
}

fn write_to_stdout(lines: &[u8]) {
    // If nobody reads any more, there is nobody to tell either.
    let _unread = std::io::stdout().write_all(lines);
}

struct Log;

impl<S: Subscriber> Layer<S> for Log {
    /// Dependencies are never heard: some of them print whole frames and URLs, passwords included.
    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        let source = metadata.module_path().and_then(|path| path.split("::").next());
        metadata.is_event()
            && source == Some(env!("CARGO_CRATE_NAME"))
            && (is_always_shown(metadata) || level_of(metadata) >= STYLE.load().level)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        let is_detailed = STYLE.load().level == LogLevel::Debug;
        Some(if is_detailed { LevelFilter::TRACE } else { LevelFilter::INFO })
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        thread_local!(static LINE: RefCell<String> = const { RefCell::new(String::new()) });
        let (style, metadata) = (STYLE.load(), event.metadata());
        let level = level_of(metadata);
        let mut line = LINE.try_with(RefCell::take).unwrap_or_default();
        if style.settings.writes_to_stdout() || is_always_shown(metadata) {
            line.clear();
            style.format.write(&mut line, event, level, style.has_colour);
            STDOUT.push(line.as_bytes(), metadata.target() == ACCESS);
        }
        if style.settings.syslog && !is_always_shown(metadata) {
            line = syslog::head(style.settings.syslog_facility, level);
            style.format.write(&mut line, event, level, false);
            SYSLOG.push(line.as_bytes(), false);
        }
        let _thread_is_ending = LINE.try_with(|spare| spare.replace(line));
    }
}

fn is_always_shown(metadata: &Metadata) -> bool {
    matches!(metadata.target(), ACCESS | ANNOUNCEMENT)
}

fn level_of(metadata: &Metadata) -> LogLevel {
    match *metadata.level() {
        Level::ERROR if metadata.target() == CRITICAL => LogLevel::Critical,
        Level::ERROR => LogLevel::Error,
        Level::WARN => LogLevel::Warning,
        Level::INFO => LogLevel::Info,
        _ => LogLevel::Debug,
    }
}

/// Shows outside text with its control characters escaped, so that it cannot forge a log line.
pub struct OneLine<T>(pub T);

impl<T: fmt::Display> fmt::Display for OneLine<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|letter| match letter.is_control() {
            true => write!(out, "{}", letter.escape_default()),
            false => write!(out, "{letter}"),
        })
    }
}
