use weir_sdk::{Delivery, Result, json, log, serde_json::Value};

/// The plugin's `config` in weir.json.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {
    greeting: String,
}

#[weir_sdk::plugin]
impl Plugin {
    /// Wraps each JSON message for the backends, and rejects the rest.
    fn on_delivery(&self, delivery: &mut Delivery) -> Result {
        let Ok(event) = delivery.json::<Value>() else {
            delivery.reject();
            return Ok(());
        };
        log::info(format!("{} to {}", self.greeting, delivery.routing_key()));
        delivery.set_json(&json!({"greeting": self.greeting, "event": event}))
    }
}

#[cfg(test)]
mod tests {
    use weir_sdk::testing::*;

    use super::*;

    #[test]
    fn wraps_json_and_rejects_the_rest() -> Result {
        let plugin: Plugin = configure(json!({"greeting": "hello"}))?;
        let mut good = FakeDelivery::new("order.placed", "7");
        let mut bad = FakeDelivery::new("order.placed", "not JSON");

        plugin.on_delivery(&mut good)?;
        plugin.on_delivery(&mut bad)?;

        let wrapped: Value = good.json()?;
        assert_eq!(wrapped, json!({"greeting": "hello", "event": 7}));
        assert_eq!(bad.verdict(), Verdict::Reject);
        Ok(())
    }
}
