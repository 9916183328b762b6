//! `security/http` and `security/bot-detector`.

use super::*;

const PROXY: &str = "127.0.0.2";

async fn secured(settings: Value) -> (Backend, Gateway) {
    let root = json!({"security/http": settings, "router": {"trusted_proxies": [PROXY]}});
    serving(json!({"extra_config": root, "endpoints": [route("/e", "/b")]})).await
}

#[tokio::test]
async fn only_allowed_hosts_are_served() {
    for (pattern, is_regex) in [("api.test:80", false), (r"(api|www)\.test:80", true)] {
        let (_backend, weir) = secured(json!({
            "allowed_hosts": [pattern],
            "allowed_hosts_are_regex": is_regex,
            "host_proxy_headers": ["X-Host"],
        }))
        .await;

        weir.get("/e").header("host", "API.test:80").await.expect(200);
        for host in ["api.test", "api.test:8080", "my-api.test:80", "apixtest:80"] {
            assert_eq!(weir.get("/e").header("host", host).await.expect(500).error(), "Bad Host");
        }
        weir.get("/e").header("x-host", "api.test:80").await.expect(500);
        weir.client().source(PROXY).get("/e").header("x-host", "api.test:80").await.expect(200);
        weir.get("/__health").await.expect(200);
    }
}

#[tokio::test]
async fn plain_http_is_redirected_unless_a_trusted_proxy_says_otherwise() {
    let settings = json!({
        "ssl_redirect": true, "ssl_proxy_headers": {"X-Scheme": "https"},
        "sts_seconds": 60, "sts_include_subdomains": true,
    });
    for (ssl_host, target) in
        [("", "https://a.test/e?x=1"), ("b.test:8443", "https://b.test:8443/e?x=1")]
    {
        let (_backend, weir) =
            secured(merged(settings.clone(), json!({"ssl_host": ssl_host}))).await;
        let ask = |client: Client| {
            client.get("/e?x=1").header("host", "a.test").header("x-scheme", "https")
        };

        let plain = ask(weir.client()).await.expect(301);
        assert_eq!(plain.header("location"), Some(target));
        assert_eq!(plain.header("strict-transport-security"), None);
        let secure = ask(weir.client().source(PROXY)).await.expect(200);
        assert_eq!(
            secure.header("strict-transport-security"),
            Some("max-age=60; includeSubdomains")
        );
    }
}

#[tokio::test]
async fn replies_and_errors_carry_the_chosen_headers() {
    let (_backend, weir) = secured(json!({
        "frame_deny": true, "content_type_nosniff": true, "browser_xss_filter": true,
        "content_security_policy": "default-src 'self'", "referrer_policy": "same-origin",
        "sts_seconds": 5, "force_sts_header": true,
    }))
    .await;

    for response in [weir.get("/e").await.expect(200), weir.get("/none").await.expect(404)] {
        for (name, value) in [
            ("x-frame-options", "DENY"),
            ("x-content-type-options", "nosniff"),
            ("x-xss-protection", "1; mode=block"),
            ("content-security-policy", "default-src 'self'"),
            ("referrer-policy", "same-origin"),
            ("strict-transport-security", "max-age=5"),
        ] {
            assert_eq!(response.header(name), Some(value));
        }
    }
}

#[tokio::test]
async fn development_keeps_only_the_page_headers() {
    let (_backend, weir) = secured(json!({
        "is_development": true, "allowed_hosts": ["a.test"], "ssl_redirect": true,
        "sts_seconds": 5, "force_sts_header": true,
        "frame_deny": true, "custom_frame_options_value": "SAMEORIGIN",
    }))
    .await;

    let response = weir.get("/e").await.expect(200);
    assert_eq!(response.header("x-frame-options"), Some("SAMEORIGIN"));
    assert_eq!(response.header("strict-transport-security"), None);
}

#[tokio::test]
async fn bots_are_refused_at_the_root_or_an_endpoint() {
    let bots = |refuses_empty: bool| {
        json!({"security/bot-detector": {
            "allow": ["goodbot"], "deny": ["goodbot", "curl"], "patterns": ["(?i)bot", "^$"],
            "empty_user_agent_is_bot": refuses_empty,
        }})
    };
    let root = json!({"extra_config": bots(true), "endpoints": [route("/e", "/b")]});
    for ((_backend, weir), nameless) in
        [(serving(root).await, 403), (guarding(bots(false)).await, 200)]
    {
        for (agent, status) in
            [("goodbot", 200), ("curl", 403), ("curl/8", 200), ("a Bot/é", 403), ("", nameless)]
        {
            weir.get("/e").header("user-agent", agent).await.expect(status);
        }
        weir.get("/e").await.expect(nameless);
        weir.get("/__health").header("user-agent", "curl").await.expect(200);
    }
}
