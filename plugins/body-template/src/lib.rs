//! Builds a JSON request body from the route, the request and the earlier replies of a chain.

mod placeholder;
mod template;
#[cfg(test)]
mod tests;

use serde::Deserialize;
use weir_sdk::{Request, Result, StatusCode, json};

use placeholder::{Failure, Sources};
use template::Template;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BodyTemplate {
    template: Template,
}

#[weir_sdk::plugin]
impl BodyTemplate {
    fn on_request(&self, request: &mut Request) -> Result {
        let mut body = String::new();
        let rendered = self.template.render(&mut Sources::new(request), &mut body);
        match rendered {
            Ok(()) => {
                request.set_body(body)?;
                request.set_header("content-type", "application/json")
            }
            Err(Failure::Client(reason)) => {
                request.respond_json(StatusCode::BAD_REQUEST, &json!({"error": reason}))
            }
            Err(Failure::Gateway(error)) => Err(error),
        }
    }
}
