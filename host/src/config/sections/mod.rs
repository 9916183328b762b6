//! The shape of the file: a type for each object in it.

mod agent;
mod amqp;
mod backend;
mod endpoint;
mod host;
mod namespaces;
mod plugin;
mod root;
mod router;
mod tls;
mod websocket;

pub use agent::*;
pub use amqp::*;
pub use backend::*;
pub use endpoint::*;
pub use host::*;
pub use namespaces::*;
pub use plugin::*;
pub use root::*;
pub use router::*;
pub use tls::*;
pub use websocket::*;
