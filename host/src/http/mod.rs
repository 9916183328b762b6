//! The way in for HTTP requests.
//!
//! The [`Server`] keeps connections. Each request goes to the live [`Site`], which finds its route,
//! runs it, and words the result.

mod access_log;
mod built_in;
mod endpoint;
mod errors;
mod output;
mod perimeter;
mod proxies;
mod router;
mod routes;
mod server;
mod site;
mod upgrade;
mod witness;

pub use built_in::{liveness, readiness};
pub use routes::Routes;
pub use server::Server;
pub use site::Site;
pub use upgrade::{TakeOver, Upgrader};
