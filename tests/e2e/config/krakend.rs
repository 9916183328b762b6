//! Files as KrakenD's users write them.

use super::*;

#[tokio::test]
async fn every_core_key_is_read() {
    let backend = json!({
        "url_pattern": "b", "host": ["a.test"], "method": "get", "encoding": "xml", "is_collection": true,
        "sd": "dns", "sd_scheme": "https", "disable_host_sanitize": true, "input_headers": ["A"],
        "input_query_strings": ["a"], "target": "a", "allow": ["a"], "deny": [], "mapping": {"a": "b"}, "group": "g",
        "extra_config": {
            "proxy": {"shadow": false, "shadow_timeout": "1s", "flatmap_filter": []},
            "backend/http": {"return_error_details": "a", "return_error_code": true},
        },
    });
    let endpoint = json!({
        "endpoint": "e", "method": "GET", "timeout": "1s", "cache_ttl": "1s", "output_encoding": "negotiate",
        "concurrent_calls": 2, "input_headers": ["*"], "input_query_strings": ["*"], "backend": [backend],
        "extra_config": {"proxy": {
            "sequential": true, "sequential_propagated_params": ["resp0_a"], "flatmap_filter": [],
            "static": {"strategy": "complete", "data": {}},
        }},
    });
    let mut config = json!({
        "$schema": "krakend.json", "name": "a", "host": ["a.test:80/"], "output_encoding": "json",
        "max_header_bytes": 4096, "max_idle_connections": 1, "max_idle_connections_per_host": 1,
        "expect_continue_timeout": "0s", "sequential_start": false, "tls": {"disabled": true},
        "client_tls": {"allow_insecure_connections": false}, "endpoints": [endpoint],
    });
    let durations = "timeout cache_ttl read_timeout read_header_timeout write_timeout idle_timeout \
        max_shutdown_wait_time idle_connection_timeout response_header_timeout dialer_timeout \
        dialer_keep_alive dialer_fallback_delay dns_cache_ttl";
    let switches =
        "disable_keep_alives disable_compression disable_rest use_h2c debug_endpoint echo_endpoint";
    durations.split(' ').for_each(|key| config[key] = json!("5s"));
    switches.split(' ').for_each(|key| config[key] = json!(true));

    Setup::new(config).check(&["--strict"]).await.expect_success();
}

#[tokio::test]
async fn legacy_spellings_of_policies_are_read() {
    let old = |suffix| format!("github.com/devopsfaith/krakend{suffix}");
    let older = |suffix| format!("github_com/devopsfaith/krakend{suffix}");
    let keys = json!({"alg": "HS256", "jwk-url": "https://login.test/keys"});
    let endpoint = json!({"headers_to_pass": ["A"], "querystring_params": ["a"], "extra_config": {
        old("/proxy"): {"sequential": true},
        old("-cel"): [{"check_expr": "true"}],
        old("-jsonschema"): {"type": "object"},
        old("-ratelimit/juju/router"): {"maxRate": 1, "clientMaxRate": 1, "strategy": "ip"},
        old("-jose/validator"): merged(keys.clone(), json!({"propagate-claims": [["sub", "A"]]})),
        old("-jose/signer"): merged(keys, json!({"kid": "k", "keys-to-sign": ["a"]})),
    }});
    let backend = json!({"whitelist": ["a"], "blacklist": [], "extra_config": {
        old("/http"): {"return_error_details": "a"},
        old("-httpcache"): {},
        old("-circuitbreaker/gobreaker"): {"maxErrors": 1, "logStatusChange": true},
        old("-ratelimit/juju/proxy"): {"maxRate": 1},
        old("-oauth2-clientcredentials"): {"client_id": "a", "token_url": "https://login.test/token"},
    }});
    let root = json!({"version": 2, "extra_config": {
        "github_com/luraproject/lura/router/gin": {"auto_options": true},
        older("-cors"): {},
        older("-httpsecure"): {"frame_deny": true},
        older("-botdetector"): {"allowlist": ["a"], "denylist": ["b"], "cacheSize": 0},
    }});

    Setup::new(merged(one_endpoint(endpoint, backend), root))
        .check(&["--strict"])
        .await
        .expect_success();
}

#[tokio::test]
async fn what_is_not_supported_is_told_from_what_is_misplaced() {
    let root = json!({"extra_config": {"github_com/devopsfaith/bloomfilter": {}, "port": 8080}});
    let queue = json!({"host": ["kafka://"], "disable_host_sanitize": true});

    Setup::new(merged(one_endpoint(json!({}), queue), root)).check(&[]).await.expect_failure(&[
        "KrakenD's `auth/revoker` is not supported",
        "`port` is no namespace",
        "kafka:// cannot be called here",
    ]);
}

#[tokio::test]
async fn a_validator_that_krakend_starts_without_keys_admits_nobody() {
    let backend = Backend::replying(Reply::ok());
    let guard = json!({"auth/validator": {"alg": "HS256", "disable_jwk_security": true}});
    let config = one_endpoint(json!({"extra_config": guard}), json!({"host": [backend.url()]}));
    let weir = Gateway::start(config).await;
    let token = TokenKey::generate("HS256", "k").bearer(json!({}));

    weir.get("/e").await.expect(401);
    weir.get("/e").header("authorization", token).await.expect(401);

    assert_eq!(backend.call_count(), 0);
    weir.logs(&["needs `jwk_url`", "every request gets 401"]).await;
}
