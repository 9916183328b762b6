//! Formats other than JSON, read into it and written from it.

mod element;
mod feed;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod xml;
mod yaml;

use crate::json::{Json, Key, Object};
pub use element::Element;
pub use feed::read_feed;
pub use xml::{read_xml, write_xml};
pub use yaml::write_yaml;

fn sorted(object: &Object) -> Vec<(&Key, &Json)> {
    let mut members: Vec<_> = object.iter().collect();
    members.sort_by_key(|(key, _)| *key);
    members
}
