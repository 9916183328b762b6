//! Chooses which of an agent's backends get a message, by its routing key or a field of its body.

#[cfg(test)]
mod tests;
mod topic;

use std::cell::LazyCell;

use serde::Deserialize;
use weir_sdk::{Delivery, Error, Result, serde_json::Value};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EventRouter {
    /// The first that matches decides.
    routes: Vec<Route>,
    #[serde(default)]
    otherwise: Otherwise,
}

/// It matches if all its conditions hold.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Route {
    routing_key: Option<String>,
    /// A dotted path into the JSON body. Without `equals`, any value but `null` matches.
    field: Option<String>,
    #[serde(default, deserialize_with = "present")]
    equals: Option<Value>,
    backends: Vec<String>,
}

/// Tells `"equals": null` from no `equals`.
fn present<'de, D: serde::Deserializer<'de>>(value: D) -> Result<Option<Value>, D::Error> {
    Value::deserialize(value).map(Some)
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Otherwise {
    #[default]
    All,
    Ack,
    Reject,
    Backends(Vec<String>),
}

#[weir_sdk::plugin]
impl EventRouter {
    fn validate(&self) -> Result {
        for (index, route) in self.routes.iter().enumerate() {
            route.validate().map_err(|error| error.context(format_args!("routes[{index}]")))?;
        }
        match &self.otherwise {
            Otherwise::Backends(names) if names.is_empty() => {
                Err(Error::new("otherwise.backends: name at least one"))
            }
            _ => Ok(()),
        }
    }

    fn on_delivery(&self, delivery: &mut Delivery) -> Result {
        match (self.route_for(delivery), &self.otherwise) {
            (Some(Route { backends, .. }), _) | (None, Otherwise::Backends(backends)) => {
                delivery.route_to(backends)?
            }
            (None, Otherwise::All) => {}
            (None, Otherwise::Ack) => delivery.ack(),
            (None, Otherwise::Reject) => delivery.reject(),
        }
        Ok(())
    }
}

impl EventRouter {
    fn route_for(&self, delivery: &Delivery) -> Option<&Route> {
        let key = delivery.routing_key();
        // Parsed only if a route looks at it. A body that is not JSON has no fields.
        let body = LazyCell::new(|| delivery.json().unwrap_or(Value::Null));
        self.routes.iter().find(|route| {
            route.routing_key.as_ref().is_none_or(|pattern| topic::matches(pattern, &key))
                && route.field.as_ref().is_none_or(|path| route.accepts(field(&body, path)))
        })
    }
}

impl Route {
    fn validate(&self) -> Result {
        let problem = match self {
            Self { field: None, equals: Some(_), .. } => "equals needs a field",
            Self { field: None, routing_key: None, .. } => "give a routing_key, a field or both",
            Self { backends, .. } if backends.is_empty() => "name at least one backend",
            _ => return Ok(()),
        };
        Err(Error::new(problem))
    }

    fn accepts(&self, value: &Value) -> bool {
        self.equals.as_ref().map_or(!value.is_null(), |expected| value == expected)
    }
}

fn field<'a>(body: &'a Value, path: &str) -> &'a Value {
    path.split('.').fold(body, |value, key| match key.parse::<usize>() {
        Ok(index) if value.is_array() => &value[index],
        _ => &value[key],
    })
}
