//! The hooks that a plugin may export.

/// The package of the contract. Any version on its track matches.
pub const PACKAGE: &str = "weir:plugin";
pub const VERSION: &str = "0.1.0";
const TRACK: &str = "0.1.";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Hook {
    #[default]
    Configure,
    Request,
    Response,
    SocketOpen,
    SessionOpen,
    ClientMessage,
    BackendMessage,
    SocketClose,
    Delivery,
    /// Stands for a hook of a later release.
    #[cfg(test)]
    Audited,
}

impl Hook {
    pub fn all() -> impl Iterator<Item = Self> {
        [
            Self::Configure,
            Self::Request,
            Self::Response,
            Self::SocketOpen,
            Self::SessionOpen,
            Self::ClientMessage,
            Self::BackendMessage,
            Self::SocketClose,
            Self::Delivery,
            #[cfg(test)]
            Self::Audited,
        ]
        .into_iter()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Configure => "configure",
            Self::Request => "request",
            Self::Response => "response",
            Self::SocketOpen => "socket-open",
            Self::SessionOpen => "session-open",
            Self::ClientMessage => "client-message",
            Self::BackendMessage => "backend-message",
            Self::SocketClose => "socket-close",
            Self::Delivery => "delivery",
            #[cfg(test)]
            Self::Audited => "audited",
        }
    }

    /// The names of its interface and of the function in it.
    pub(super) fn export(self) -> (String, String) {
        match self {
            Self::Configure => ("configure".into(), "configure".into()),
            _ => (format!("{}-hook", self.name()), format!("on-{}", self.name())),
        }
    }
}

/// The interface that an import or export names, if it is one of the contract's.
pub(super) fn interface_of(name: &str) -> Result<Option<&str>, String> {
    let Some(rest) = name.strip_prefix(PACKAGE).and_then(|rest| rest.strip_prefix('/')) else {
        return Ok(None);
    };
    match rest.split_once('@').unwrap_or((rest, "")) {
        (interface, version) if version.starts_with(TRACK) => Ok(Some(interface)),
        (_, version) => Err(format!(
            "it was built for WIT version {PACKAGE}@{version}, and this gateway has {PACKAGE}@{VERSION}"
        )),
    }
}
