use weir_sdk::{ErrorKind, testing::*};

use super::*;

fn plugin() -> ApiKey {
    configure(json!({
        "consumers": {"ana": {"keys": ["a1", "a2"], "quota": {"requests": 2, "per": "1m"}}, "bo": {"keys": ["b1"]}},
        "query_param": "key",
    }))
    .unwrap()
}

fn send(key: &str) -> FakeRequest {
    let mut request =
        FakeRequest::get("/").with_header("X-Api-Key", key).with_header("X-Consumer", "admin");
    plugin().on_request(&mut request).unwrap();
    request
}

#[test]
fn the_backend_learns_the_true_consumer_and_not_the_key() {
    let request = send("b1");
    assert!(request.answer().is_none());
    assert_eq!(request.headers().values().collect::<Vec<_>>(), ["bo"]);
    assert_eq!(context::get_text("consumer").as_deref(), Some("bo"));
}

#[test]
fn a_key_may_come_in_the_query() -> Result {
    let mut request = FakeRequest::get("/?a=%20&key=b1&z");
    plugin().on_request(&mut request)?;
    assert_eq!(
        (request.header("x-consumer").as_deref(), &*request.query()),
        (Some("bo"), "a=%20&z")
    );
    Ok(())
}

#[test]
fn a_missing_or_unknown_key_gets_401() -> Result {
    let host = FakeHost::new();
    let mut bare = FakeRequest::get("/");
    plugin().on_request(&mut bare)?;
    for request in [bare, send(""), send("a3")] {
        assert_eq!(request.answer().unwrap().status(), 401);
        assert_eq!(request.header("x-consumer"), None);
    }
    assert_eq!(host.counter("refusals", &[("reason", "key")]), 3);
    Ok(())
}

#[test]
fn a_consumers_keys_share_a_quota_that_renews() {
    let host = FakeHost::new();
    assert!(send("a1").answer().is_none() && send("a2").answer().is_none());

    host.advance(Duration::from_secs(45));
    let refusal = send("a1").answer().unwrap();
    assert_eq!(refusal.status(), 429);
    assert_eq!(refusal.headers()["retry-after"], "15");
    assert!(send("b1").answer().is_none());

    host.advance(Duration::from_secs(15));
    assert!(send("a1").answer().is_none());
}

#[test]
fn a_quota_that_cannot_be_counted_fails_the_call() {
    FakeHost::new().fail_store(Some(ErrorKind::Unavailable));
    let error = plugin().on_request(&mut FakeRequest::get("/?key=a1")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
}

#[test]
fn bad_settings_are_named_without_the_key() {
    for (consumers, expected) in [
        (
            json!({"a": {"keys": ["s3cret"]}, "b": {"keys": ["s3cret"]}}),
            "consumers.b: one of its keys is already listed for a",
        ),
        (
            json!({"a": {"keys": "s3cret"}}),
            "consumers.a.keys: invalid type: string, expected a sequence",
        ),
        (json!({"a": {"keys": [""]}}), "consumers.a: a key is empty"),
        (json!({"a": {"key": "s3cret"}}), "consumers.a.key: unknown field"),
        (
            json!({"a": {"keys": [], "quota": {"requests": 1, "per": "0s"}}}),
            "consumers.a.quota.per: expected a whole",
        ),
    ] {
        let error = settings_error::<ApiKey>(json!({"consumers": consumers}));
        assert!(error.starts_with(expected) && !error.contains("s3cret"), "{error}");
    }
}
