//! The gateway's log. Each line carries the plugin's name.
//!
//! ```
//! let user = "ana";
//! weir_sdk::log::info(format_args!("{user} signed in"));
//! ```

use std::fmt::Display;

use crate::host::log::{Level, write};

/// Logs fine detail.
pub fn trace(message: impl Display) {
    write(Level::Trace, &message.to_string());
}

/// Logs what helps to find a fault.
pub fn debug(message: impl Display) {
    write(Level::Debug, &message.to_string());
}

/// Logs an ordinary event.
pub fn info(message: impl Display) {
    write(Level::Info, &message.to_string());
}

/// Logs something that may need attention.
pub fn warn(message: impl Display) {
    write(Level::Warn, &message.to_string());
}

/// Logs a failure.
pub fn error(message: impl Display) {
    write(Level::Error, &message.to_string());
}
