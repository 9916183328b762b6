//! `auth/validator`.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hashlink::LruCache;
use http::{HeaderMap, HeaderName, StatusCode, header};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::claims::Expectations;
use super::key_cache::Need;
use super::key_set::{KeyName, KeySet};
use super::keys::{Found, Keys};
use super::propagate::Propagation;
use crate::config::{self, Algorithm, Config, KeyNaming};
use crate::json::{Json, Object};
use crate::message::{Fault, Request};
use crate::setup::Setup;
use crate::shared::Shared;

const MALFORMED: &str = "the token is malformed";
const MAX_NESTING: usize = 32;
const MAX_UNKNOWN_KEYS: usize = 1024;

pub struct Validator {
    header: HeaderName,
    cookie: Option<String>,
    algorithm: Algorithm,
    naming: KeyNaming,
    keys: Keys,
    /// By the hash of its name, until when a key causes no download.
    unknown_keys: Mutex<LruCache<u64, Instant>>,
    hasher: RandomState,
    cooldown: Duration,
    expectations: Expectations,
    propagation: Propagation,
    /// The route's name, if refusals are logged.
    explains_as: Option<String>,
}

impl Validator {
    pub fn new(
        settings: &config::Validator,
        route: &str,
        config: &Config,
        shared: &Shared,
        setup: &mut Setup,
    ) -> Self {
        let keys = Keys::new(&settings.key_source(), config, shared, setup);
        if matches!(&keys, Keys::File(keys) if !keys.serves(settings.alg)) {
            let message = format!("`jwk_local_path` holds no key for {}", settings.alg.as_str());
            setup.problems.error(&settings.at, message);
        }
        Self {
            header: settings.auth_header_name.clone(),
            cookie: settings.cookie_key.clone().filter(|name| !name.is_empty()),
            algorithm: settings.alg,
            naming: settings.key_identify_strategy,
            keys,
            unknown_keys: Mutex::new(LruCache::new(MAX_UNKNOWN_KEYS)),
            hasher: RandomState::new(),
            cooldown: settings.failed_jwk_key_cooldown,
            expectations: Expectations::new(settings),
            propagation: Propagation::new(settings),
            explains_as: settings.operation_debug.then(|| route.to_owned()),
        }
    }

    /// Gives the request its claims, or refuses it with 401.
    pub async fn authenticate(&self, request: &mut Request) -> Result<(), Fault> {
        let claims = self.verified_claims(&request.headers, request.timeout).await;
        let claims = claims.and_then(|claims| {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
            self.expectations.check_validity(&claims, now)?;
            self.propagation.apply(&claims, &mut request.headers).map(|()| claims)
        });
        let claims = claims.map_err(|reason| self.refuse(StatusCode::UNAUTHORIZED, reason))?;
        request.claims = Some(Arc::new(claims));
        Ok(())
    }

    /// Refuses with 403 a request whose claims lack the roles or scopes.
    pub fn authorize(&self, request: &Request) -> Result<(), Fault> {
        let claims = request.claims.as_deref().ok_or("the request has no token");
        claims
            .and_then(|claims| self.expectations.check_rights(claims))
            .map_err(|reason| self.refuse(StatusCode::FORBIDDEN, reason))
    }

    fn refuse(&self, status: StatusCode, reason: &'static str) -> Fault {
        if let Some(route) = &self.explains_as {
            tracing::info!("{route}: {reason}");
        }
        Fault::refused(status, reason)
    }

    async fn verified_claims(
        &self,
        headers: &HeaderMap,
        patience: Duration,
    ) -> Result<Object, &'static str> {
        let (signed, signature) = self.token(headers)?.rsplit_once('.').ok_or(MALFORMED)?;
        let (header, payload) = signed.split_once('.').ok_or(MALFORMED)?;
        let (header, signature) = (object(header)?, decode(signature)?);
        if header.get("alg").and_then(Json::scalar).as_deref() != Some(self.algorithm.as_str()) {
            return Err("the token is signed with another algorithm");
        }
        // RFC 7515: a token that depends on an extension is refused by those who do not know it.
        if header.get("crit").is_some() {
            return Err("the token needs an unknown extension");
        }
        let name = KeyName::of(&header, self.naming);
        let keys = self.keys_with(&name, patience).await?;
        let mut candidates = keys.verifying(&name, self.algorithm);
        match candidates.any(|key| key.verifies(signed.as_bytes(), &signature)) {
            true => object(payload),
            false => Err("the token's signature is wrong"),
        }
    }

    fn token<'a>(&self, headers: &'a HeaderMap) -> Result<&'a str, &'static str> {
        let mut values = headers.get_all(&self.header).iter();
        match (values.next().filter(|value| !value.is_empty()), values.next()) {
            // A backend might read the one that was not checked.
            (_, Some(_)) => Err("the request has more than one token"),
            (Some(value), None) => {
                let text = value.to_str().map_err(|_| MALFORMED)?;
                let bearer = text.split_once(' ').filter(|it| it.0.eq_ignore_ascii_case("bearer"));
                Ok(bearer.map_or(text, |(_, token)| token.trim_start()))
            }
            (None, None) => (self.cookie.as_ref().and_then(|name| cookie(headers, name)))
                .ok_or("the request has no token"),
        }
    }

    async fn keys_with(
        &self,
        name: &KeyName<'_>,
        patience: Duration,
    ) -> Result<Arc<KeySet>, &'static str> {
        const UNKNOWN: &str = "the token's key is unknown";
        let has_key = |keys: &KeySet| keys.verifying(name, self.algorithm).next().is_some();
        let Found { mut keys, is_new } =
            self.keys.current(patience).await.ok_or("the keys to check tokens are unavailable")?;
        if has_key(&keys) {
            return Ok(keys);
        }
        let hash = self.hasher.hash_one(name);
        if self.unknown_keys.lock().get(&hash).is_some_and(|until| Instant::now() < *until) {
            return Err(UNKNOWN);
        }
        if !is_new {
            keys = self.keys.renew(Need::UnknownKey, patience).await.ok_or(UNKNOWN)?;
        }
        if has_key(&keys) {
            return Ok(keys);
        }
        self.unknown_keys.lock().insert(hash, Instant::now() + self.cooldown);
        Err(UNKNOWN)
    }
}

fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    // As bytes, so that another cookie's encoding does not hide this one.
    let mut pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let value =
        pairs.find_map(|pair| pair.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"="));
    Some(str::from_utf8(value?).ok()?.trim_matches('"'))
}

fn decode(part: &str) -> Result<Vec<u8>, &'static str> {
    BASE64_URL_SAFE_NO_PAD.decode(part).map_err(|_| MALFORMED)
}

fn object(part: &str) -> Result<Object, &'static str> {
    match Json::parse(&decode(part)?.into(), MAX_NESTING) {
        Ok(Json::Object(object)) => Ok(object),
        _ => Err(MALFORMED),
    }
}
