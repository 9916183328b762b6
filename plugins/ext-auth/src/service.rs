//! The call to the service, and the cache of its verdicts.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use weir_sdk::{Error, Result, log, metrics, outbound::Call, store};

use crate::ExtAuth;

/// Header names and values.
pub type Identity = Vec<(String, String)>;

#[derive(Deserialize, Serialize)]
pub enum Verdict {
    Allow(Identity),
    Deny { status: u16, challenge: Option<String> },
}

/// The headers of the call.
pub struct Question(Vec<(String, Vec<u8>)>);

impl Question {
    pub fn about(method: &str, path: &str, query: &str) -> Self {
        let uri = if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") };
        Self(vec![
            ("x-forwarded-method".into(), method.into()),
            ("x-forwarded-uri".into(), uri.into()),
        ])
    }

    /// A client cannot add its own account of the method or URI.
    pub fn add(&mut self, name: &str, value: impl AsRef<[u8]>) {
        if !matches!(name, "x-forwarded-method" | "x-forwarded-uri") {
            self.0.push((name.to_owned(), value.as_ref().to_vec()));
        }
    }
}

impl ExtAuth {
    /// A cache that fails only costs a call.
    pub fn ask(&self, question: &Question) -> Result<Verdict> {
        if self.cache_ttl.is_zero() {
            return self.call(question);
        }
        let key = self.cache_key(question);
        if let Ok(Some(verdict)) = store::get_json(&key) {
            metrics::count("verdicts", &[("source", "cache")], 1);
            return Ok(verdict);
        }
        let verdict = self.call(question)?;
        if let Err(error) = store::set_json(&key, &verdict, Some(self.cache_ttl)) {
            log::warn(error.context("a verdict was not cached"));
        }
        Ok(verdict)
    }

    /// A digest, since the question holds secrets. It covers the settings too, which may differ
    /// between the places that share this store.
    fn cache_key(&self, question: &Question) -> String {
        let mut digest = Sha256::new();
        let mut add = |part: &[u8]| {
            digest.update((part.len() as u64).to_le_bytes());
            digest.update(part);
        };
        add(format!("{:?}", (&self.url, &self.identity_headers, self.cache_ttl)).as_bytes());
        for (name, value) in &question.0 {
            add(name.as_bytes());
            add(value);
        }
        format!("verdict:{:x}", digest.finalize())
    }

    fn call(&self, question: &Question) -> Result<Verdict> {
        let call = question
            .0
            .iter()
            .fold(Call::get(&self.url), |call, (name, value)| call.header(name, value));
        let reply = call
            .timeout(self.timeout)
            .send()
            .map_err(|error| error.context("the service was not reached"))?;
        let verdict = match reply.status().as_u16() {
            200..=299 => {
                let found = self
                    .identity_headers
                    .iter()
                    .filter_map(|name| Some((name.to_string(), reply.header(name)?)));
                Verdict::Allow(found.collect())
            }
            status @ (401 | 403) => {
                Verdict::Deny { status, challenge: reply.header("www-authenticate") }
            }
            status => return Err(Error::new(format_args!("the service answered {status}"))),
        };
        metrics::count("verdicts", &[("source", "service")], 1);
        Ok(verdict)
    }
}
