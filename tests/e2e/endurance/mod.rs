//! One gateway that is pushed hard, and must come through whole.

mod limits;
mod soak;
mod traffic;
