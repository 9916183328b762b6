//! Sockets and TLS, for both directions.

mod dial;
mod stream;
pub mod tls;

pub use dial::{Dialer, Origin};
pub use stream::Stream;
