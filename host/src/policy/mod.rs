//! What a config can ask of traffic beside routing it: guards, limits, validation and caching.

mod bots;
mod cors;
mod http_security;
mod rate_limit;
mod token;

pub use bots::BotDetector;
pub use cors::{Cors, Grant};
pub use http_security::HttpSecurity;
pub use rate_limit::{BackendLimit, ClientLimit, EndpointLimit};
pub use token::{Signer, Validator, claim_text};
