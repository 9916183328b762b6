//! One rate limit's buckets: in Redis if there is one and it answers, otherwise here.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use aws_lc_rs::digest;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::Mutex;
use redis::Script;
use tokio::time::Instant;

use super::StoreError;
use super::bucket::{Buckets, Rate};
use super::link::Redis;
use crate::setup::Setup;

const SHARDS: usize = 16;

/// `Bucket::take` in microseconds, by Redis's clock so that the replicas' own need not agree.
static TAKE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time = redis.call('TIME')
        local now = time[1] * 1e6 + time[2]
        local owed = math.max((tonumber(redis.call('GET', KEYS[1])) or 0) - now, 0) + ARGV[1] / 1e3
        local wait = owed - ARGV[2] / 1e3
        if wait >= 1 then return math.floor(wait) end
        local expiry = string.format('%d', math.ceil(owed / 1e3) + 1)
        redis.call('SET', KEYS[1], string.format('%.2f', now + owed), 'PX', expiry)
        return 0",
    )
});

pub struct Limiter {
    rate: Rate,
    local: Arc<Local>,
    /// With the start of this limit's keys.
    shared: Option<(Arc<Redis>, String)>,
}

struct Local {
    start: Instant,
    /// Secret, so that no client can choose a name that shares another's bucket.
    hasher: RandomState,
    shards: [Mutex<Buckets>; SHARDS],
}

impl Limiter {
    pub(super) fn new(
        name: &str,
        rate: Rate,
        redis: Option<&Arc<Redis>>,
        setup: &mut Setup,
    ) -> Self {
        let local = setup.keep(name, &rate, || Local {
            start: Instant::now(),
            hasher: RandomState::new(),
            shards: Default::default(),
        });
        let shared = redis.map(|redis| {
            (redis.clone(), redis.key(&format!("limit:{name}:{}:{}", rate.interval, rate.depth)))
        });
        Self { rate, local, shared }
    }

    /// Takes one of this client's tokens, or says how long until it has one.
    pub async fn take(&self, client: &[u8]) -> Result<(), Duration> {
        if let Some((redis, prefix)) = &self.shared
            && let Ok(wait) = Box::pin(self.take_shared(redis, prefix, client)).await
        {
            return if wait == 0 { Ok(()) } else { Err(Duration::from_micros(wait)) };
        }
        let Local { start, hasher, shards } = &*self.local;
        let client = hasher.hash_one(client);
        shards[client as usize % SHARDS].lock().take(client, self.rate, start.elapsed())
    }

    async fn take_shared(
        &self,
        redis: &Redis,
        prefix: &str,
        client: &[u8],
    ) -> Result<u64, StoreError> {
        // Hashed, since a client's name may be long, or a credential.
        let client = BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, client));
        let mut call = TAKE.key(format!("{prefix}:{client}"));
        redis.invoke(call.arg(self.rate.interval).arg(self.rate.depth)).await
    }
}
