use weir_sdk::{Envelope, Result, Socket};

/// The plugin's `config` in weir.json.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {
    greeting: String,
}

#[weir_sdk::plugin]
impl Plugin {
    /// Answers "hi" itself. Other messages go on to the backend.
    fn on_client_message(&self, socket: &mut Socket, envelope: &mut Envelope) -> Result {
        if envelope.body() == b"hi" {
            envelope.discard();
            socket.send(&self.greeting)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use weir_sdk::{json, testing::*};

    use super::*;

    #[test]
    fn greets_back() -> Result {
        let plugin: Plugin = configure(json!({"greeting": "hello"}))?;
        let mut socket = FakeSocket::new("/hello");
        let mut envelope = FakeEnvelope::from_client(&socket, "hi");

        plugin.on_client_message(&mut socket, &mut envelope)?;

        assert_eq!(socket.sent(), [b"hello"]);
        assert!(envelope.was_discarded());
        Ok(())
    }
}
