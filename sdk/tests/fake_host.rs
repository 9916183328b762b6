//! The SDK's behaviour as a plugin's own tests see it.

use std::time::Duration;

use serde::Deserialize;
use weir_sdk::outbound::Call;
use weir_sdk::testing::*;
use weir_sdk::{
    Error, ErrorKind, Filter, Request, Result, StatusCode, context, http, json, log, metrics, store,
};

#[derive(Deserialize)]
struct Limited {
    limits: Vec<Limit>,
}

#[derive(Deserialize)]
struct Limit {
    most: u8,
}

#[weir_sdk::plugin]
impl Limited {
    fn validate(&self) -> Result {
        if self.limits.iter().any(|limit| limit.most == 0) {
            Err(Error::new("most is 0"))
        } else {
            Ok(())
        }
    }

    fn on_request(&self, _: &mut Request) -> Result {
        Ok(())
    }
}

/// Notes how the host's services fail while it is configured.
#[derive(Deserialize)]
struct Eager {
    #[serde(skip)]
    failures: Vec<Option<ErrorKind>>,
}

#[weir_sdk::plugin]
impl Eager {
    fn validate(&mut self) -> Result {
        self.failures = use_each_service();
        Ok(())
    }

    fn on_request(&self, _: &mut Request) -> Result {
        Ok(())
    }
}

fn use_each_service() -> Vec<Option<ErrorKind>> {
    let call = Call::get("http://127.0.0.1:91");
    vec![kind(store::get("k")), kind(context::set("k", "v")), kind(call.send())]
}

#[derive(Deserialize)]
struct Unvalidated;

#[weir_sdk::plugin]
impl Unvalidated {
    #[cfg(not(test))]
    fn validate(&self) -> Result {
        Err(Error::new("compiled out"))
    }

    fn on_request(&self, request: &mut Request) -> Result {
        request.set_path("/seen")
    }
}

fn kind<T>(result: Result<T>) -> Option<ErrorKind> {
    result.err().map(|error| error.kind())
}

#[track_caller]
fn assert_invalid<T>(result: Result<T>) {
    assert_eq!(kind(result), Some(ErrorKind::Invalid));
}

#[test]
fn a_method_that_is_compiled_out_is_not_called() -> Result {
    let mut request = FakeRequest::get("/");
    configure::<Unvalidated>("{}")?.on_request(&mut request)?;
    assert_eq!(request.path(), "/seen");
    Ok(())
}

#[test]
fn services_are_denied_only_while_a_plugin_is_configured() -> Result {
    FakeHost::new().mock("http://127.0.0.1:91", |_| http::Response::new(""));
    assert_eq!(configure::<Eager>("{}")?.failures, [Some(ErrorKind::Denied); 3]);
    assert_eq!(use_each_service(), [None; 3]);
    Ok(())
}

#[test]
fn a_settings_error_names_the_field_and_hides_its_text() {
    assert_eq!(
        settings_error::<Limited>(
            json!({"limits": [{"most": 1}, {"most": "a\", expected s3cret"}]})
        ),
        "limits[1].most: invalid type: string, expected u8"
    );
    assert_eq!(
        settings_error::<Limited>(json!({"limits": 4711})),
        "limits: invalid type: integer, expected a sequence"
    );
    assert_eq!(settings_error::<Limited>("{}"), "missing field `limits`");
    assert_eq!(settings_error::<Limited>(json!({"limits": [{"most": 0}]})), "most is 0");
}

#[test]
fn malformed_http_edits_are_refused_and_change_nothing() {
    let mut request = FakeRequest::get("/a?b");
    for (name, value) in
        [("x-a", "1\r\nx-b: 2"), ("x a", "1"), ("Host", "a"), ("transfer-encoding", "chunked")]
    {
        assert_invalid(request.set_header(name, value));
        assert_invalid(request.append_header(name, value));
    }
    for path in
        ["", "a", "//evil.invalid/", "/a/../b", "/%2E%2e/b", "/a%2f..", "/a?b", "/a#b", "/a b"]
    {
        assert_invalid(request.set_path(path));
    }
    assert_invalid(request.set_query("a#b"));
    assert_invalid(request.respond_json(StatusCode::CONTINUE, &1));
    assert_invalid(FakeResponse::new(200).set_status(StatusCode::SWITCHING_PROTOCOLS));

    assert_eq!((&*request.path(), &*request.query()), ("/a", "b"));
    assert!(request.headers().is_empty() && request.answer().is_none());
}

#[test]
fn a_query_parameter_is_encoded_and_its_neighbours_keep_their_bytes() -> Result {
    let mut request = FakeRequest::get("/?%61=1&keep=%7e&a=2");
    request.set_query_param("a", "x&y=z")?;
    assert_eq!(request.query(), "keep=%7e&a=x%26y%3Dz");
    assert_eq!(request.query_param("a").as_deref(), Some("x&y=z"));
    Ok(())
}

#[test]
fn malformed_socket_edits_are_refused() -> Result {
    let mut socket = FakeSocket::new("/ws");
    assert_invalid(socket.set_attribute("uuid", "other"));
    assert_invalid(socket.remove_attribute("uuid"));
    assert_invalid(socket.close(1006, ""));
    assert_invalid(socket.close(1000, &"x".repeat(124)));
    assert_invalid(FakeEnvelope::from_client(&socket, "").set_filter(&Filter::everyone()));

    let mut envelope = FakeEnvelope::from_backend(&Filter::everyone(), "");
    envelope.set_filter(&Filter::client(&socket.id()))?;
    assert!(
        socket.matches(&envelope.filter()) && !FakeSocket::new("/ws").matches(&envelope.filter())
    );
    Ok(())
}

#[test]
fn an_oversized_pair_is_refused_and_changes_nothing() {
    let (mut socket, mut delivery) = (FakeSocket::new("/ws"), FakeDelivery::new("key", ""));
    let mut envelope = FakeEnvelope::from_backend(&Filter::everyone(), "");
    for (length, outcome) in [(4096, Some(ErrorKind::Limit)), (4095, None)] {
        let value = "x".repeat(length);
        let filter = Filter::everyone().with_url("/ws").with_session("a", &value);
        let outcomes = [
            socket.set_attribute("a", &value),
            socket.publish(&filter, ""),
            envelope.set_filter(&filter),
            delivery.set_header("a", &value),
        ];
        assert_eq!(outcomes.map(kind), [outcome; 4]);
        assert_eq!(envelope.filter(), outcome.map_or(filter, |_| Filter::everyone()));
    }
}

#[test]
fn a_socket_has_256_attributes_beside_its_uuid_and_they_keep_their_places() -> Result {
    let mut socket = FakeSocket::new("/ws");
    (0..256).try_for_each(|number| socket.set_attribute(&number.to_string(), ""))?;
    assert_eq!(kind(socket.set_attribute("more", "")), Some(ErrorKind::Limit));

    socket.set_attribute("0", "new")?;
    assert_eq!(socket.attributes()[1], ("0".into(), "new".into()));
    Ok(())
}

#[test]
fn a_json_call_has_one_content_type() -> Result {
    let host = FakeHost::new();
    host.mock("http://127.0.0.1:91", |_| http::Response::new(""));
    let call = Call::post("http://127.0.0.1:91");

    call.clone().json(&1)?.send()?;
    call.header("Content-Type", "application/ld+json").json(&1)?.send()?;

    let calls = host.calls();
    let types: Vec<_> = calls.iter().flat_map(|call| call.headers().values()).collect();
    assert_eq!(types, ["application/json", "application/ld+json"]);
    Ok(())
}

#[test]
fn the_last_verdict_on_a_delivery_counts() -> Result {
    let mut delivery = FakeDelivery::new("key", "").with_backends(&["a", "b"]);
    delivery.reject();
    assert_invalid(delivery.route_to(["c"]));
    assert_invalid(delivery.set_property("colour", "red"));
    assert_eq!(delivery.verdict(), Verdict::Reject);
    delivery.route_to(["b", "a"])?;
    assert_eq!(delivery.verdict(), Verdict::RouteTo(vec!["a".into(), "b".into()]));
    Ok(())
}

#[test]
fn a_counter_expires_from_when_it_was_made() -> Result {
    let host = FakeHost::new();
    let mut sums = Vec::new();
    for _ in 0..3 {
        sums.push(store::increment("n", 2, Some(Duration::from_secs(10)))?);
        host.advance(Duration::from_secs(5));
    }
    assert_eq!(sums, [2, 4, 2]);

    store::set("text", "a", None)?;
    assert_invalid(store::increment("text", 1, None));
    store::delete("n")?;
    assert_eq!(host.store_keys(), ["text"]);
    Ok(())
}

#[test]
fn only_mocked_urls_can_be_called() -> Result {
    let host = FakeHost::new();
    host.mock("http://127.0.0.1:91", |call| http::Response::new(call.body().clone()));

    let reply = Call::post("http://127.0.0.1:91/echo?a").query("b", "c d").json(&[1])?.send()?;
    assert_eq!(reply.json::<[u8; 1]>()?, [1]);
    assert_eq!(host.calls()[0].uri(), "http://127.0.0.1:91/echo?a&b=c+d");
    assert_eq!(Call::get("http://127.0.0.1:9100").send().unwrap_err().kind(), ErrorKind::Denied);
    assert_invalid(Call::get("http://127.0.0.1:91").header("x-a", "\n").send());
    Ok(())
}

#[test]
fn logs_metrics_and_context_are_recorded() -> Result {
    let host = FakeHost::new();
    log::warn("cold");
    metrics::count("hits", &[("plan", "free")], 2);
    metrics::count("hits", &[("plan", "paid")], 3);
    metrics::record("size", &[], 1.5);
    context::set_json("user", &7)?;

    assert_eq!(host.logs(), ["WARN cold"]);
    assert_eq!([host.counter("hits", &[]), host.counter("hits", &[("plan", "free")])], [5, 2]);
    assert_eq!(host.samples("size", &[]), [1.5]);
    assert_eq!(context::get_json("user")?, Some(7));
    host.clear_context();
    assert_eq!(context::get("user"), None);
    Ok(())
}
