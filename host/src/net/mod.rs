//! Sockets and TLS, for both directions.

mod batched;
mod dial;
mod listen;
mod stream;
pub mod tls;

pub use batched::Batched;
pub use dial::{Dialer, Origin};
pub use listen::{accept, close, listen};
pub use stream::Stream;
