//! The shape of the file: a type for each object in it.

mod agent;
mod amqp;
mod auth;
mod backend;
mod calling;
mod endpoint;
mod flatmap;
mod host;
mod namespaces;
mod plugin;
mod rate_limit;
mod root;
mod router;
mod security;
mod tls;
mod validation;
mod websocket;

pub use agent::*;
pub use amqp::*;
pub use auth::*;
pub use backend::*;
pub use calling::*;
pub use endpoint::*;
pub use flatmap::*;
pub use host::*;
pub use namespaces::*;
pub use plugin::*;
pub use rate_limit::*;
pub use root::*;
pub use router::*;
pub use security::*;
pub use tls::*;
pub use validation::*;
pub use websocket::*;
