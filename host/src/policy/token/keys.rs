//! Where one validator or signer gets its keys.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::download::Download;
use super::key_cache::{KeyCache, Need};
use super::key_set::KeySet;
use crate::config::{Config, KeySource};
use crate::setup::Setup;
use crate::shared::Shared;

const DEFAULT_MAX_AGE: Duration = Duration::from_secs(900);

pub enum Keys {
    File(Arc<KeySet>),
    Url {
        cache: Arc<KeyCache>,
        download: Download,
        max_age: Duration,
    },
    /// A problem was reported, or no file is read. It has no keys, and so admits nobody.
    Missing,
}

/// A key set, and whether it was downloaded for this very request.
pub struct Found {
    pub keys: Arc<KeySet>,
    pub is_new: bool,
}

impl Keys {
    pub fn new(source: &KeySource, config: &Config, shared: &Shared, setup: &mut Setup) -> Self {
        let keys = match source.file {
            Some(_) => Self::from_file(source, setup),
            None => Self::from_url(source, config, shared, setup),
        };
        keys.unwrap_or(Self::Missing)
    }

    fn from_file(source: &KeySource, setup: &mut Setup) -> Option<Self> {
        if source.is_encrypted {
            let message = "an encrypted key file (`secret_url`, `cypher_key`) is not supported; \
                           mount it decrypted, as a secret";
            return setup.problems.refuse(source.at, message);
        }
        if let Some(url) = source.url {
            setup.problems.warn(&url.at, "has no effect beside `jwk_local_path`");
        }
        let file = source.file?;
        let keys = KeySet::parse(&setup.read_file(file)?.into());
        Some(Self::File(setup.problems.check(&file.at, keys)?.into()))
    }

    fn from_url(
        source: &KeySource,
        config: &Config,
        shared: &Shared,
        setup: &mut Setup,
    ) -> Option<Self> {
        let Some(url) = source.url else {
            let need = "needs `jwk_url` or `jwk_local_path`";
            let keys = ["jwk_url", "jwk_local_path"].map(|key| source.at.key(key));
            // KrakenD takes no URL for an insecure one. Where that is allowed it serves the other
            // endpoints and keeps this one shut, and files in use rely on it.
            match source.allows_http {
                true => setup.problems.warn(source.at, format!("{need}; every request gets 401")),
                false => setup.problems.missing(source.at, &keys, need),
            }
            return None;
        };
        if source.is_encrypted {
            let message = "`secret_url` and `cypher_key` have no effect on `jwk_url`";
            setup.problems.warn(source.at, message);
        }
        let download = Download::new(url, source, config, shared, setup)?;
        // Endpoints share a set only if they would believe the same server.
        let pins: Vec<_> = source.pins.iter().map(|pin| &pin.value).collect();
        let name = format!("{} {:?} {pins:?}", download.url, source.authority.map(|it| &it.value));
        let cache = setup.keep(&name, download.client.trust(), KeyCache::default);
        let chosen = [source.max_age, config.extra_config.validator.0.shared_cache_duration.0];
        let max_age = chosen.into_iter().find(|age| !age.is_zero()).unwrap_or(DEFAULT_MAX_AGE);
        Some(Self::Url { cache, download, max_age })
    }

    /// A set that is too old is not used, even if no newer can be had: it may hold a revoked key.
    pub async fn current(&self, patience: Duration) -> Option<Found> {
        let known = match self {
            Self::File(keys) => Some(keys.clone()),
            Self::Url { cache, max_age, .. } => cache.younger_than(*max_age),
            Self::Missing => return None,
        };
        match known {
            Some(keys) => Some(Found { keys, is_new: false }),
            None => Some(Found { keys: self.renew(Need::Fresh, patience).await?, is_new: true }),
        }
    }

    pub async fn renew(&self, need: Need, patience: Duration) -> Option<Arc<KeySet>> {
        let Self::Url { cache, download, max_age } = self else { return None };
        let now = Instant::now();
        // Another request's download may have ended since this one looked.
        let since = now.checked_sub(*max_age).filter(|_| need == Need::Fresh).unwrap_or(now);
        let renewed = Box::pin(timeout(patience, cache.renew(download, need, since)));
        renewed.await.ok()?
    }
}
