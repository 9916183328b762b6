//! The first-party plugins on HTTP traffic.

use weir_tests::*;

use super::{attach, config, declare};
use crate::proxy::{chain, pass_through};

/// The first JSON example under a heading of the plugin guide.
fn example(heading: &str) -> Value {
    let guide = include_str!("../../../docs/plugins.md");
    let (_, section) = guide.split_once(&format!("# {heading}\n")).expect(heading);
    let (_, block) = section.split_once("```json\n").expect(heading);
    serde_json::from_str(block.split_once("```").expect(heading).0).expect(heading)
}

fn as_in_the_guide(name: &str) -> Value {
    declare(name, example(name))
}

async fn behind(backend: &Backend, declaration: Value) -> Gateway {
    Gateway::in_front_of(backend, config(declaration, pass_through("/e", "/b"))).await
}

#[tokio::test]
async fn the_guides_config_and_settings_are_accepted() {
    let mut config = example("Load it");
    config["plugins"]["tenant"] = as_in_the_guide("headers");
    for name in ["rooms", "event-router"] {
        config["plugins"][name] = as_in_the_guide(name);
    }

    Setup::new(config).check(&[]).await.expect_success();
}

#[tokio::test]
async fn headers_edits_both_directions() {
    let backend = Backend::replying(Reply::ok().header("vary", "Accept"));
    let weir = behind(&backend, as_in_the_guide("headers")).await;

    let response = weir.get("/e").header("x-tenant", "forged").await.expect(200);

    assert_eq!(backend.last_call().header_values("x-tenant"), ["acme"]);
    assert_eq!(response.header_values("vary"), ["Accept", "Origin"]);
}

#[tokio::test]
async fn redact_masks_a_compressed_and_mislabelled_reply() {
    let reply =
        Reply::body(r#"[{"n":1.10,"password":"s3cret"}]"#).header("content-type", "text/plain");
    let backend = Backend::replying(reply.gzipped());

    let response = behind(&backend, as_in_the_guide("redact")).await.get("/e").await.expect(200);

    assert_eq!(response.text(), r#"[{"n":1.10,"password":"***"}]"#);
}

#[tokio::test]
async fn redact_handles_a_body_near_the_limit_in_the_default_memory() {
    let row = format!(r#"{{"ssn":"123-45-6789","notes":"{}"}},"#, "x".repeat(200));
    let body = format!("[{}0]", row.repeat((16 << 20) / row.len() - 1));
    let backend = Backend::replying(Reply::json_text(body.clone()));

    let response = behind(&backend, as_in_the_guide("redact")).await.get("/e").await.expect(200);

    assert!(response.text() == body.replace("123-45-6789", "***"));
}

#[tokio::test]
async fn api_key_names_the_consumer_and_counts_its_quota() {
    let backend = Backend::replying(Reply::ok());
    // A window so long that the test cannot straddle two.
    let settings =
        merged(example("api-key"), json!({"quota": {"requests": 1, "per": "1000years"}}));
    let weir = behind(&backend, declare("api-key", settings)).await;
    let as_bo = || weir.get("/e").header("x-api-key", "another-key").header("x-consumer", "ana");

    weir.get("/e").await.expect(401);
    as_bo().await.expect(200);
    let refusal = as_bo().await.expect(429);

    assert!(refusal.header("retry-after").is_some());
    assert_eq!(backend.call_count(), 1);
    assert_eq!(backend.last_call().header_values("x-consumer"), ["bo"]);
}

#[tokio::test]
async fn ext_auth_caches_verdicts_and_fails_closed() {
    let backend = Backend::replying(Reply::ok());
    let service = Backend::replying(Reply::ok().header("x-user", "ana"));
    let settings = merged(example("ext-auth"), json!({"url": service.url(), "timeout": "15s"}));
    let declaration =
        merged(declare("ext-auth", settings), json!({"allow_hosts": [service.url()]}));
    let weir = behind(&backend, declaration).await;

    for _ in 0..2 {
        weir.get("/e").header("authorization", "Bearer one").await.expect(200);
        assert_eq!(backend.last_call().header("x-user"), Some("ana"));
    }
    assert_eq!(service.call_count(), 1);

    service.stop().await;
    weir.get("/e").header("authorization", "Bearer two").await.expect(503);
    assert_eq!(backend.call_count(), 2);
}

#[tokio::test]
async fn body_template_builds_a_steps_body_from_earlier_replies() {
    let backend = Backend::replying(Reply::json(json!({"cart": {"total": 12}, "name": "A \"B\""})));
    let order = attach(json!({"url_pattern": "/orders", "method": "POST"}), json!(["order"]));
    let mut endpoint = chain(json!([{"url_pattern": "/cart"}, {"url_pattern": "/user"}, order]));
    endpoint["endpoint"] = json!("/u/{id}");
    let config =
        json!({"plugins": {"order": as_in_the_guide("body-template")}, "endpoints": [endpoint]});

    Gateway::in_front_of(&backend, config).await.get("/u/7").await.expect(200);

    assert_eq!(
        backend.last_call().json(),
        json!({"user": "7", "total": 12, "note": "Order for A \"B\"", "coupon": null})
    );
}
