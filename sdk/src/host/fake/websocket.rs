use super::{Result, put, rules};
use crate::Filter;
use crate::message::{Pairs, lookup};

#[derive(Default)]
pub(crate) struct Socket {
    pub(crate) url: String,
    /// `uuid` comes first.
    pub(crate) attributes: Pairs,
    pub(crate) sent: Vec<Vec<u8>>,
    pub(crate) published: Vec<(Filter, Vec<u8>)>,
    pub(crate) closed: Option<(u16, String)>,
}

impl Socket {
    pub(crate) fn id(&self) -> String {
        self.attribute("uuid").unwrap_or_default()
    }

    pub(crate) fn url(&self) -> String {
        self.url.clone()
    }

    pub(crate) fn attributes(&self) -> Pairs {
        self.attributes.clone()
    }

    pub(crate) fn attribute(&self, name: &str) -> Option<String> {
        lookup(&self.attributes, name)
    }

    pub(crate) fn set_attribute(&mut self, name: &str, value: &str) -> Result {
        self.change_attribute(name, Some(value))
    }

    pub(crate) fn remove_attribute(&mut self, name: &str) -> Result {
        self.change_attribute(name, None)
    }

    fn change_attribute(&mut self, name: &str, value: Option<&str>) -> Result {
        rules::require(name != "uuid", "uuid cannot be changed")?;
        if let Some(value) = value {
            rules::pair(name, value, &self.attributes[1..])?;
        }
        put(&mut self.attributes, name, value);
        Ok(())
    }

    pub(crate) fn send(&mut self, body: &[u8]) -> Result {
        rules::written_body(body).map(|body| self.sent.push(body))
    }

    pub(crate) fn publish(&mut self, url: Option<&str>, session: &Pairs, body: &[u8]) -> Result {
        rules::filter(session)?;
        let filter = Filter { url: url.map(str::to_owned), session: session.clone() };
        rules::written_body(body).map(|body| self.published.push((filter, body)))
    }

    pub(crate) fn close(&mut self, code: u16, reason: &str) -> Result {
        rules::close(code, reason).map(|()| self.closed = Some((code, reason.to_owned())))
    }
}

#[derive(Default)]
pub(crate) struct Credentials {
    pub(crate) client_id: Option<String>,
    pub(crate) client_name: Option<String>,
    pub(crate) username: Option<String>,
    pub(crate) secret: Option<String>,
    pub(crate) refusal: Option<String>,
}

impl Credentials {
    pub(crate) fn client_id(&self) -> Option<String> {
        self.client_id.clone()
    }

    pub(crate) fn client_name(&self) -> Option<String> {
        self.client_name.clone()
    }

    pub(crate) fn username(&self) -> Option<String> {
        self.username.clone()
    }

    pub(crate) fn secret(&self) -> Option<String> {
        self.secret.clone()
    }

    pub(crate) fn refuse(&mut self, reason: &str) {
        self.refusal = Some(reason.to_owned());
    }
}

#[derive(Default)]
pub(crate) struct Envelope {
    pub(crate) body: Vec<u8>,
    pub(crate) url: Option<String>,
    pub(crate) session: Pairs,
    pub(crate) from_client: bool,
    pub(crate) discarded: bool,
}

impl Envelope {
    pub(crate) fn body(&self) -> Vec<u8> {
        self.body.clone()
    }

    pub(crate) fn url(&self) -> Option<String> {
        self.url.clone()
    }

    pub(crate) fn session(&self) -> Pairs {
        self.session.clone()
    }

    pub(crate) fn set_body(&mut self, body: &[u8]) -> Result {
        rules::written_body(body).map(|body| self.body = body)
    }

    pub(crate) fn set_url(&mut self, url: Option<&str>) -> Result {
        self.addressable().map(|()| self.url = url.map(str::to_owned))
    }

    pub(crate) fn set_session(&mut self, session: &Pairs) -> Result {
        rules::filter(session)?;
        self.addressable().map(|()| self.session = session.clone())
    }

    fn addressable(&self) -> Result {
        rules::require(!self.from_client, "the url and session of a client's message are read-only")
    }

    pub(crate) fn discard(&mut self) {
        self.discarded = true;
    }
}
