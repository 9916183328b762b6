//! Nothing wrong or unknown passes in silence.

use weir_tests::*;

use super::{one_endpoint, valid};

async fn assert_refused(config: Value, parts: &[&str]) {
    Setup::new(config).check(&[]).await.expect_failure(parts);
}

#[tokio::test]
async fn all_problems_come_at_once_with_their_places() {
    let text = r#"{
      "timeout": "2 parsecs",
      "endpoints": [
        {"endpoint": "/a", "backend": [{"host": ["http://127.0.0.1:9"], "url_pattern": "/a"}]},
        {"endpoint": "/b",
         "output_encoding": "jsno",
         "backend": [{"host": ["http://127.0.0.1:9"], "url_pattern": "/b",
                      "is_colection": true,
                      "extra_config": {"qos/circuit-braker": {}}}]}
      ]
    }"#;

    let outcome = Setup::from_file("weir.json", text).check(&[]).await.expect_failure(&[]);

    let line = |start: &str| {
        outcome.stderr.lines().find(|line| line.starts_with(start)).unwrap_or(&outcome.stderr)
    };
    for (start, suggestion) in [
        ("error: weir.json:2: timeout", ""),
        ("warning: weir.json:6: endpoints[1].output_encoding", "json"),
        ("warning: weir.json:8: endpoints[1].backend[0].is_colection", "is_collection"),
        ("error: weir.json:9: endpoints[1].backend[0].extra_config", "qos/circuit-breaker"),
    ] {
        assert_contains(line(start), &[start]);
        let (_, advice) = line(start).split_once("did you mean").unwrap_or_default();
        assert_contains(advice, &[suggestion]);
    }
}

#[tokio::test]
async fn an_unknown_namespace_is_an_error_at_every_level() {
    let extra = json!({"extra_config": {"acme/firewall": {}}});

    assert_refused(merged(valid(), extra.clone()), &["acme/firewall"]).await;
    assert_refused(
        one_endpoint(extra.clone(), json!({})),
        &["endpoints[0].extra_config", "acme/firewall"],
    )
    .await;
    assert_refused(one_endpoint(json!({}), extra), &["backend[0].extra_config", "acme/firewall"])
        .await;
}

#[tokio::test]
async fn a_misspelt_guard_is_an_error() {
    let config =
        one_endpoint(json!({"extra_config": {"auth/valdiator": {"alg": "HS256"}}}), json!({}));

    assert_refused(config, &["auth/valdiator", "did you mean", "auth/validator"]).await;
}

#[tokio::test]
async fn a_namespace_in_the_wrong_place_is_an_error() {
    let breaker = json!({"qos/circuit-breaker": {"interval": 60, "timeout": 1, "max_errors": 1}});

    assert_refused(
        one_endpoint(json!({"extra_config": breaker}), json!({})),
        &["qos/circuit-breaker"],
    )
    .await;
}

#[tokio::test]
async fn scripts_and_go_plugins_point_to_wasm_plugins() {
    for namespace in [
        "modifier/lua-backend",
        "modifier/martian",
        "plugin/http-client",
        "plugin/req-resp-modifier",
        "github.com/devopsfaith/krakend-martian",
    ] {
        assert_refused(
            one_endpoint(json!({}), json!({"extra_config": {namespace: {}}})),
            &[namespace, "wasm"],
        )
        .await;
    }
}

#[tokio::test]
async fn a_namespace_can_be_ignored_on_purpose() {
    let config = one_endpoint(
        json!({"extra_config": {"acme/firewall": {}, "modifier/lua-proxy": {}}}),
        json!({}),
    );

    let config =
        merged(config, json!({"ignore_namespaces": ["acme/firewall", "modifier/lua-proxy"]}));

    Setup::new(config).check(&[]).await.expect_success();
}

#[tokio::test]
async fn unsupported_telemetry_and_documentation_only_warn() {
    for namespace in
        ["telemetry/influx", "documentation/openapi", "github_com/devopsfaith/krakend-gelf"]
    {
        let setup = Setup::new(merged(valid(), json!({"extra_config": {namespace: {"a": 1}}})));

        assert_contains(&setup.check(&[]).await.expect_success().stderr, &["warning: ", namespace]);
    }
}

#[tokio::test]
async fn a_near_miss_inside_a_guard_is_an_error() {
    let breaker = json!({"interval": 60, "timeout": 1, "max_errors": 1, "max_erors": 5});
    let config = one_endpoint(json!({}), json!({"extra_config": {"qos/circuit-breaker": breaker}}));

    assert_refused(config, &["max_erors", "did you mean", "max_errors"]).await;
}

#[tokio::test]
async fn comment_keys_are_silent() {
    let comments = json!({"@comment": 1, "$schema": "x", "_note": [], "#": {}});
    let level = merged(comments.clone(), json!({"extra_config": comments}));

    Setup::new(merged(one_endpoint(level.clone(), level.clone()), level))
        .check(&["--strict"])
        .await
        .expect_success();
}

#[tokio::test]
async fn bad_root_values_are_named() {
    for (key, value) in [
        ("port", json!(70_000)),
        ("listen_ip", json!("everywhere")),
        ("timeout", json!("-1s")),
        ("compat", json!("kong")),
        ("max_body_bytes", json!("a lot")),
        ("endpoints", json!({"endpoint": "/e"})),
    ] {
        assert_refused(merged(valid(), json!({key: value})), &[&format!(": {key}")]).await;
    }
}

#[tokio::test]
async fn bad_endpoints_are_named() {
    for (key, value) in [
        ("endpoint", json!("/a/*/b")),
        ("endpoint", json!("/a/{unclosed")),
        ("endpoint", json!("/__health")),
        ("endpoint", Value::Null),
        ("backend", json!([])),
        ("method", json!("FETCH IT")),
        ("input_headers", json!(["two words"])),
        ("cache_ttl", json!(true)),
    ] {
        assert_refused(one_endpoint(json!({key: value}), json!({})), &["endpoints[0]", key]).await;
    }
}

#[tokio::test]
async fn bad_backends_are_named() {
    for (key, value) in [
        ("host", Value::Null),
        ("host", json!(["ftp://127.0.0.1"])),
        ("host", json!(["http://127.0.0.1:99999"])),
        ("url_pattern", json!("/{missing}")),
        ("allow", json!({"a": 1})),
        ("mapping", json!(["a"])),
    ] {
        assert_refused(
            one_endpoint(json!({}), json!({key: value})),
            &["endpoints[0].backend[0]", key],
        )
        .await;
    }
}

#[tokio::test]
async fn routes_that_cannot_be_told_apart_are_refused() {
    let route = |path| {
        json!({
            "endpoint": path,
            "backend": [{"host": ["http://127.0.0.1:9"], "url_pattern": "/"}],
        })
    };

    for paths in [["/a", "/a"], ["/a/{id}", "/a/{name}"]] {
        assert_refused(json!({"endpoints": paths.map(route)}), &["endpoints[1]", paths[1]]).await;
    }
}

#[tokio::test]
async fn no_op_takes_one_backend() {
    let backend = json!({"host": ["http://127.0.0.1:9"], "url_pattern": "/"});
    let config =
        one_endpoint(json!({"output_encoding": "no-op", "backend": [backend, backend]}), json!({}));

    assert_refused(config, &["endpoints[0]", "no-op"]).await;
}

#[tokio::test]
async fn a_step_reads_only_earlier_steps() {
    let step = |path| json!({"host": ["http://127.0.0.1:9"], "url_pattern": path});
    for (sequential, paths, culprit) in [
        (true, ["/a", "/{resp1_id}"], "resp1_id"),
        (true, ["/{resp1_id}", "/b"], "resp1_id"),
        (true, ["/a", "/{resp7_id}"], "resp7_id"),
        (false, ["/a", "/{resp0_id}"], "resp0_id"),
    ] {
        let endpoint = json!({
            "backend": paths.map(step),
            "extra_config": {"proxy": {"sequential": sequential}},
        });
        assert_refused(one_endpoint(endpoint, json!({})), &["url_pattern", culprit]).await;
    }
}
