//! What all routes of one config have in common.

use std::sync::Arc;

use crate::config::{Compat, Config};
use crate::setup::Setup;
use crate::store::Store;
use crate::upstream::Client;

#[derive(Clone)]
pub struct Shared {
    pub client: Arc<Client>,
    pub store: Arc<Store>,
    pub limits: Limits,
    pub compat: Compat,
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_body_bytes: usize,
    pub max_header_bytes: usize,
    pub max_nesting: usize,
}

impl Shared {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        let limits = Limits {
            max_body_bytes: config.max_body_bytes.0,
            max_header_bytes: config.max_header_bytes.0,
            max_nesting: config.max_nesting,
        };
        Self {
            client: Client::new(config, setup),
            store: Store::new(config, setup),
            limits,
            compat: config.compat,
        }
    }
}
