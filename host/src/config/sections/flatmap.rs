//! An entry of `proxy.flatmap_filter`.

use crate::config::read::{keywords, section};

section! {
    /// One change to a reply.
    pub struct FlatmapStep: Guard {
        action as "type": FlatmapAction,
        /// Dotted paths, in which an array's index is a segment and `*` matches any child.
        args: Vec<String>,
    }
}

keywords! {
    pub enum FlatmapAction {
        Delete = "del",
        Move = "move",
        Append = "append",
    }
}
