//! Puts claims into headers, in place of whatever the client sent under those names.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::claims::{self, claim_text, item_text};
use crate::config;
use crate::json::{Json, Object};

pub struct Propagation {
    headers: Vec<(Vec<String>, HeaderName)>,
    splits_arrays: bool,
}

impl Propagation {
    pub fn new(settings: &config::Validator) -> Self {
        let pairs = settings.propagate_claims.iter();
        Self {
            headers: pairs.map(|it| (claims::path(&it.claim), it.header.clone())).collect(),
            splits_arrays: settings.propagate_claims_preserve_array,
        }
    }

    /// `X_User` counts as `X-User`, since many servers cannot tell them apart.
    fn sets(&self, name: &HeaderName) -> bool {
        fn folded(name: &HeaderName) -> impl Iterator<Item = u8> {
            name.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte })
        }
        self.headers.iter().any(|(_, own)| folded(own).eq(folded(name)))
    }

    pub fn apply(&self, claims: &Object, headers: &mut HeaderMap) -> Result<(), &'static str> {
        while let Some(name) = headers.keys().find(|name| self.sets(name)).cloned() {
            headers.remove(name);
        }
        for (path, name) in &self.headers {
            let Some(mut claim) = claims.find(path) else { continue };
            let texts: Vec<_> = match claim.open() {
                Json::Array(items) if self.splits_arrays => items.iter().map(item_text).collect(),
                claim => claim_text(claim).into_iter().collect(),
            };
            headers.remove(name);
            for text in texts {
                let value = HeaderValue::try_from(text).ok();
                let added = value.and_then(|value| headers.try_append(name, value).ok());
                added.ok_or("a claim of the token cannot be sent as a header")?;
            }
        }
        Ok(())
    }
}
