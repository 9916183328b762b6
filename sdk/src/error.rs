use std::fmt::{self, Display};

use crate::host::types::Error as HostError;

/// What hooks and host calls return.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;

/// Why a call failed. `?` and `into` make one from any standard error or string.
///
/// When a hook returns one, the gateway logs it and does as the plugin's `on_error` says.
/// Clients never see it.
///
/// ```
/// use weir_sdk::{Error, Result};
///
/// fn page(text: &str) -> Result<u32> {
///     match text.parse()? {
///         0 => Err(Error::new("pages start at 1")),
///         page => Ok(page),
///     }
/// }
/// assert_eq!(page("0").unwrap_err().context("?page").to_string(), "?page: pages start at 1");
/// ```
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The broad cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument or a JSON document is malformed, or the value is read-only here.
    Invalid,
    /// The plugin's config does not allow it, or it is not available in `validate`.
    Denied,
    /// A size, count or time limit was reached.
    Limit,
    /// Something outside the gateway failed.
    Unavailable,
    /// Anything else, the plugin's own errors included.
    Other,
}

impl Error {
    /// An error of kind [`ErrorKind::Other`].
    pub fn new(message: impl Display) -> Self {
        Self { kind: ErrorKind::Other, message: message.to_string() }
    }

    /// The broad cause.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Puts `context` in front of the message.
    #[must_use]
    pub fn context(self, context: impl Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }

    pub(crate) fn invalid(message: impl Display) -> Self {
        Self { kind: ErrorKind::Invalid, message: message.to_string() }
    }

    pub(crate) fn from_host(error: HostError) -> Self {
        let (kind, message) = match error {
            HostError::Invalid(message) => (ErrorKind::Invalid, message),
            HostError::Denied(message) => (ErrorKind::Denied, message),
            HostError::Limit(message) => (ErrorKind::Limit, message),
            HostError::Unavailable(message) => (ErrorKind::Unavailable, message),
            HostError::Other(message) => (ErrorKind::Other, message),
        };
        Self { kind, message }
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

// This conversion is why `Error` cannot itself be a `std::error::Error`.
impl<E: Into<Box<dyn std::error::Error>>> From<E> for Error {
    fn from(error: E) -> Self {
        let error = error.into();
        let chain = std::iter::successors(Some(&*error), |error| error.source());
        Self::new(chain.map(ToString::to_string).collect::<Vec<_>>().join(": "))
    }
}
