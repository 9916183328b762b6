use weir_sdk::{Request, Response, Result};

/// The plugin's `config` in weir.json.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Plugin {
    greeting: String,
}

#[weir_sdk::plugin]
impl Plugin {
    fn on_request(&self, request: &mut Request) -> Result {
        request.set_header("x-greeting", &self.greeting)
    }

    fn on_response(&self, _request: &Request, response: &mut Response) -> Result {
        response.set_header("x-plugin", "__name__")
    }
}

#[cfg(test)]
mod tests {
    use weir_sdk::{json, testing::*};

    use super::*;

    #[test]
    fn greets_the_backend() -> Result {
        let plugin: Plugin = configure(json!({"greeting": "hello"}))?;
        let mut request = FakeRequest::get("/hello");

        plugin.on_request(&mut request)?;

        assert_eq!(request.header("x-greeting").as_deref(), Some("hello"));
        Ok(())
    }
}
