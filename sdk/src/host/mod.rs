//! The host's interfaces: generated bindings in a component, and natively a fake with the same
//! signatures. The rest of the SDK is the same code on both.

#[cfg(target_arch = "wasm32")]
mod bindings;
#[cfg(target_arch = "wasm32")]
pub(crate) use bindings::*;

#[cfg(not(target_arch = "wasm32"))]
mod fake;
#[cfg(not(target_arch = "wasm32"))]
pub(crate) use fake::*;
