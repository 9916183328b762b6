//! `auth/client-credentials`.

use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;

use super::*;

const SECRET: &str = "s3 cr:t";

fn calling_with(issuer: &Backend, changes: Value) -> Value {
    let settings = json!({"client_id": "app", "client_secret": SECRET, "token_url": format!("{}/token", issuer.url())});
    let settings = extra("auth/client-credentials", merged(settings, changes));
    endpoint(json!({"input_headers": ["*"]}), settings)
}

/// Issues `t0`, `t1` and so on.
fn issuer(expires_in: Value, gate: Gate) -> Backend {
    let (issuer, count) = (Backend::start(), AtomicUsize::new(0));
    issuer.on_call("/token", move |_| {
        let token = format!("t{}", count.fetch_add(1, Ordering::Relaxed));
        Reply::json(json!({"access_token": token, "expires_in": expires_in})).held_by(&gate)
    });
    issuer
}

fn open() -> Gate {
    let gate = Gate::new();
    gate.open();
    gate
}

#[tokio::test]
async fn one_token_serves_all_who_wait_and_replaces_the_clients() {
    let gate = Gate::new();
    let (backend, issuer) = (Backend::replying(Reply::ok()), issuer(json!(3600), gate.clone()));
    let keys = json!({"scopes": "read, write", "endpoint_params": {"audience": ["a b", "c"]}});
    let weir = Gateway::with_endpoint(&backend, calling_with(&issuer, keys)).await;
    assert_eq!(issuer.call_count(), 0);

    let requests = (0..8).map(|_| weir.get("/e").header("authorization", "mine").into_future());
    tokio::join!(join_all(requests), async {
        issuer.receives(1).await;
        gate.open();
    });

    assert_eq!((issuer.lines(), backend.call_count()), (vec!["POST /token".into()], 8));
    assert!(backend.calls().iter().all(|call| call.header("authorization") == Some("Bearer t0")));
    let asked = issuer.last_call();
    assert_eq!(
        asked.text(),
        "grant_type=client_credentials&scope=read+write&audience=a+b&audience=c"
    );
    // The RFC escapes both parts first: app:s3+cr%3At.
    assert_eq!(asked.header("authorization"), Some("Basic YXBwOnMzK2NyJTNBdA=="));
}

#[tokio::test]
async fn an_expired_token_is_renewed() {
    let (backend, issuer) = (Backend::replying(Reply::ok()), issuer(json!(0.1), open()));
    let weir = Gateway::with_endpoint(&backend, calling_with(&issuer, json!({}))).await;

    eventually("a second token", async || {
        weir.get("/e").await.expect(200);
        (backend.last_call().header("authorization") == Some("Bearer t1")).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_refused_token_is_replaced_but_not_for_every_request() {
    let (backend, issuer) = (Backend::replying(Reply::status(401)), issuer(json!(null), open()));
    let weir = Gateway::with_endpoint(&backend, calling_with(&issuer, json!({}))).await;

    for _ in 0..4 {
        weir.get("/e").await.expect(401);
    }
    assert_eq!(backend.calls()[1].header("authorization"), Some("Bearer t1"));
    assert!(issuer.call_count() < 4);
}

#[tokio::test]
async fn a_server_that_wants_form_fields_gets_them() {
    let (backend, issuer) = (Backend::replying(Reply::ok()), Backend::start());
    issuer.on_call("/token", |call| {
        match call.text().ends_with("client_id=app&client_secret=s3+cr%3At") {
            true => Reply::body("access_token=form&expires_in=60"),
            false => Reply::status(401),
        }
    });
    let weir = Gateway::with_endpoint(&backend, calling_with(&issuer, json!({}))).await;

    weir.get("/e").await.expect(200);

    assert_eq!(backend.last_call().header("authorization"), Some("Bearer form"));
}

#[tokio::test]
async fn without_a_token_the_backend_is_not_called_and_no_secret_shows() {
    let (backend, issuer) = (Backend::replying(Reply::ok()), Backend::start());
    let weir = Gateway::with_endpoint(&backend, calling_with(&issuer, json!({}))).await;

    for reply in [
        Reply::json(json!({"error": "invalid_client", "error_description": SECRET}))
            .with_status(401),
        Reply::json(json!({"access_token": "a\r\nX-Split: 1"})),
        Reply::json(json!([])),
    ] {
        issuer.on("/token", reply);
        assert_lacks(&weir.get("/e").await.expect(502).text(), &[SECRET, "127.0.0.1"]);
    }
    weir.logs(&["token_url", "401 (invalid_client)"]).await;
    assert_lacks(&weir.log(), &[SECRET]);
    assert_eq!(backend.call_count(), 0);

    issuer.on("/token", Reply::json(json!({"access_token": "t"})));
    weir.get("/e").await.expect(200);
}

#[tokio::test]
async fn the_endpoints_timeout_covers_the_token() {
    let (backend, issuer) = (Backend::replying(Reply::ok()), Backend::replying(Reply::never()));
    let keys = merged(calling_with(&issuer, json!({})), json!({"timeout": "100ms"}));

    Gateway::with_endpoint(&backend, keys).await.get("/e").await.expect(504);
}

#[tokio::test]
async fn the_gateways_own_token_does_not_stop_the_cache() {
    let backend = Backend::replying(Reply::ok().header("cache-control", "max-age=600"));
    let issuer = issuer(json!(3600), open());
    let mut keys = calling_with(&issuer, json!({}));
    keys["backend"][0]["extra_config"]["qos/http-cache"] = json!({});
    let weir = Gateway::with_endpoint(&backend, keys).await;

    for _ in 0..2 {
        weir.get("/e").await.expect(200);
    }
    assert_eq!(backend.call_count(), 1);
}

#[tokio::test]
async fn it_can_be_disabled_and_otherwise_needs_a_url() {
    let (backend, issuer) = (Backend::replying(Reply::ok()), Backend::start());
    let disabled = calling_with(&issuer, json!({"is_disabled": true, "token_url": null}));
    Gateway::with_endpoint(&backend, disabled).await.get("/e").await.expect(200);
    assert_eq!(backend.last_call().header("authorization"), None);

    for (url, reason) in [
        (json!(null), "`token_url`"),
        (json!("/token"), "not a URL"),
        (json!("ftp://a"), "http://"),
    ] {
        checked(calling_with(&issuer, json!({"token_url": url}))).await.expect_failure(&[reason]);
    }
}
