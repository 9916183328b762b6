//! `security/cors`.

use super::*;
use crate::proxy::pass_through;

const APP: &str = "https://app.test";
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

async fn with_cors(settings: Value, endpoints: Value) -> (Backend, Gateway) {
    serving(json!({"extra_config": {"security/cors": settings}, "endpoints": endpoints})).await
}

fn preflight(weir: &Gateway, path: &str, origin: &str, method: &str) -> Request {
    let request = weir.request("OPTIONS", path).header("origin", origin);
    request.header("access-control-request-method", method)
}

/// Its CORS headers without their common start, in order.
fn granted(response: &Response) -> Vec<String> {
    let line = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
        Some(format!(
            "{}: {}",
            name.as_str().strip_prefix("access-control-")?,
            value.to_str().ok()?
        ))
    };
    let mut lines: Vec<_> = response.headers.iter().filter_map(line).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn a_preflight_is_answered_on_any_path_and_grants_only_what_is_allowed() {
    let settings = json!({
        "allow_origins": [APP], "allow_methods": ["put"], "allow_headers": ["X-A", "X-B"],
        "expose_headers": ["X-C"], "max_age": "1h", "allow_credentials": true, "debug": true,
    });
    let (backend, weir) = with_cors(settings, json!([])).await;
    let ask = |origin, method, names| {
        preflight(&weir, "/nowhere", origin, method).header("access-control-request-headers", names)
    };

    let response = ask(APP, "PUT", "x-b, x-a").await.expect(204);
    let expected = [
        "allow-credentials: true",
        "allow-headers: x-b, x-a",
        "allow-methods: PUT",
        "allow-origin: https://app.test",
        "max-age: 3600",
    ];
    assert_eq!(granted(&response), expected);
    let vary = "Origin, Access-Control-Request-Method, Access-Control-Request-Headers";
    assert_eq!(response.header("vary"), Some(vary));
    for (refused, part) in [
        (ask("https://other.test", "PUT", "x-a"), "origin"),
        (ask(APP, "GET", "x-a"), "method"),
        (ask(APP, "PUT", "x-a,x-z"), "headers"),
    ] {
        assert_eq!(granted(&refused.await.expect(204)), [""; 0]);
        weir.logs(&["CORS does not allow", part]).await;
    }
    assert_eq!(backend.call_count(), 0);
}

#[tokio::test]
async fn origins_match_whole_in_any_case_with_one_wildcard() {
    let settings = json!({"allow_origins": [APP, "https://*.shop.test"]});
    let (_backend, weir) = with_cors(settings, json!([route("/e", "/b")])).await;

    for (origin, is_allowed) in [
        ("HTTPS://App.test", true),
        ("https://eu.shop.test", true),
        ("https://app.test.other.test", false),
        ("https://myshop.test", false),
        ("http://eu.shop.test", false),
        ("null", false),
    ] {
        let response = weir.get("/e").header("origin", origin).await.expect(200);
        assert_eq!(response.header(ALLOW_ORIGIN), is_allowed.then_some(origin));
        assert_eq!(response.header("vary"), Some("Origin"));
    }
}

#[tokio::test]
async fn the_gateways_headers_replace_a_backends() {
    let settings = json!({"allow_origins": [APP], "expose_headers": ["X-A", "X-B"]});
    let (backend, weir) = with_cors(settings, json!([pass_through("/e", "/b")])).await;
    let open = Reply::ok().header(ALLOW_ORIGIN, "*").header("vary", "Accept");
    backend.on("*", open.header("access-control-allow-credentials", "true"));

    let response = weir.get("/e").header("origin", APP).await;
    assert_eq!(granted(&response), ["allow-origin: https://app.test", "expose-headers: X-A, X-B"]);
    assert_eq!(response.header_values("vary"), ["Accept", "Origin"]);
    assert_eq!(granted(&weir.get("/e").header("origin", "https://other.test").await), [""; 0]);
}

#[tokio::test]
async fn the_gateways_own_errors_carry_them() {
    let validator = Provider::start().validator(json!({}));
    let endpoints =
        json!([route("/e", "/b"), guarded("/me", json!({"auth/validator": validator}))]);
    let (backend, weir) = with_cors(json!({"allow_credentials": true}), endpoints).await;
    backend.on("*", Reply::status(500));

    for (path, status) in [("/e", 502), ("/me", 401), ("/none", 404), ("/a/../e", 400)] {
        let response = weir.get(path).header("origin", APP).await.expect(status);
        assert_eq!(response.header(ALLOW_ORIGIN), Some("*"));
    }
}

#[tokio::test]
async fn an_endpoints_settings_replace_the_roots() {
    let own = guarded("/own", json!({"security/cors": {"allow_origins": [APP]}}));
    let endpoints = json!([own, route("/e", "/b")]);
    let root = json!({"security/cors": {"allow_origins": ["https://root.test"]}});
    for root in [root, json!({})] {
        let (_backend, weir) = serving(json!({"extra_config": root, "endpoints": endpoints})).await;

        for (path, origin, expected) in
            [("/own", APP, Some(APP)), ("/own", "https://root.test", None), ("/e", APP, None)]
        {
            assert_eq!(preflight(&weir, path, origin, "GET").await.header(ALLOW_ORIGIN), expected);
            assert_eq!(
                weir.get(path).header("origin", origin).await.header(ALLOW_ORIGIN),
                expected
            );
        }
    }
}

#[tokio::test]
async fn preflights_can_have_another_status_reach_private_networks_or_pass_through() {
    let settings = json!({"options_success_status": 200, "allow_private_network": true});
    let (_backend, weir) = with_cors(settings, json!([])).await;
    let ask = preflight(&weir, "/e", APP, "GET");
    let response = ask.header("access-control-request-private-network", "true").await.expect(200);
    assert_eq!(response.header("access-control-allow-private-network"), Some("true"));

    let endpoint = merged(route("/e", "/b"), json!({"method": "OPTIONS"}));
    let (backend, weir) = with_cors(json!({"options_passthrough": true}), json!([endpoint])).await;
    let response = preflight(&weir, "/e", APP, "GET").await.expect(200);
    assert_eq!(granted(&response), ["allow-methods: GET", "allow-origin: *"]);
    assert_eq!(backend.lines(), ["OPTIONS /b"]);
}
