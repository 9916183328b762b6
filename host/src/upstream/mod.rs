//! Reaching backends: pooled connections, hosts in turn, and knowing when not to try.

pub mod amqp;
mod backoff;
mod balancer;
mod breaker;
mod client;
mod connection;
mod discovery;
mod host;
mod outgoing;
mod pool;

pub use backoff::Backoff;
pub use balancer::{Balancer, Redirects};
pub use breaker::Breaker;
pub use client::{Client, origin_of};
pub use discovery::Discovery;
pub use host::Host;
pub use outgoing::Outgoing;
