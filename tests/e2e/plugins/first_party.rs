//! The first-party plugins on HTTP traffic.
