//! Values from the environment.

use weir_tests::*;

use super::{one_endpoint, valid};

#[tokio::test]
async fn strings_read_variables() {
    let backend = Backend::replying(Reply::ok());
    let data = json!({
        "set": "a-${SET}-b",
        "default": "${UNSET:-else}",
        "both": "${SET:-else}",
        "literal": "$${SET}",
    });
    let endpoint = json!({"extra_config": {"proxy": {"static": {"data": data}}}});
    let setup = Setup::new(one_endpoint(endpoint, json!({"host": [backend.url()]})));

    let weir = setup.env("SET", r#"", "x": "${SET}"#).start().await;

    let expected = json!({
        "ok": true,
        "set": r#"a-", "x": "${SET}-b"#,
        "default": "else",
        "both": r#"", "x": "${SET}"#,
        "literal": "${SET}",
    });
    assert_eq!(weir.get("/e").await.json(), expected);
}

#[tokio::test]
async fn an_unset_variable_is_an_error() {
    let setup = Setup::new(one_endpoint(json!({}), json!({"group": "${NOBODY_SET_THIS}"})));

    setup.check(&[]).await.expect_failure(&["endpoints[0].backend[0].group", "NOBODY_SET_THIS"]);
}

#[tokio::test]
async fn an_unset_variable_is_not_also_called_a_missing_key() {
    let unset = "${NOBODY_SET_THIS}";
    let extra = |namespace: &str, settings: Value| json!({"extra_config": {namespace: settings}});
    let validator = extra("auth/validator", json!({"alg": "RS256", "jwk_url": unset}));
    let token = extra("auth/client-credentials", json!({"client_id": "a", "token_url": unset}));
    let agent =
        merged(extra("async/amqp", json!({"host": unset, "name": "q"})), json!({"backend": [{}]}));
    for config in [
        one_endpoint(json!({}), json!({"host": [unset]})),
        merged(one_endpoint(json!({}), json!({"host": null})), json!({"host": unset})),
        one_endpoint(validator, json!({})),
        one_endpoint(json!({}), token),
        json!({"host": ["http://127.0.0.1:9"], "async_agent": [agent]}),
    ] {
        let outcome = Setup::new(config).check(&[]).await.expect_failure(&["NOBODY_SET_THIS"]);

        assert_eq!(outcome.stderr.lines().count(), 1, "{}", outcome.stderr);
    }
}

#[tokio::test]
async fn variables_set_root_scalars() {
    for prefix in ["WEIR", "KRAKEND"] {
        let port = Port::reserve();
        let setup = Setup::new(valid()).env(&format!("{prefix}_PORT"), &port.number().to_string());

        let weir = setup.env(&format!("{prefix}_DEBUG_ENDPOINT"), "true").start().await;

        assert_eq!(weir.address(), port.address());
        weir.get("/__debug/x").await.expect(200);
    }
}

#[tokio::test]
async fn a_bad_root_variable_is_refused() {
    let outcome =
        Setup::new(valid()).env("WEIR_PORT", "eighty").check(&[]).await.expect_failure(&[]);

    assert_contains(&outcome.stderr.to_lowercase(), &["port"]);
}

#[tokio::test]
async fn a_secret_is_not_repeated_in_an_error() {
    let config = one_endpoint(
        json!({"timeout": "${SECRET}", "method": "${SECRET}"}),
        json!({"host": ["ftp://${SECRET}/"]}),
    );

    let outcome = Setup::new(config).env("SECRET", "hunter2 hunter2").check(&[]).await;

    let outcome = outcome.expect_failure(&["timeout", "method", "host"]);
    assert_lacks(&(outcome.stdout + &outcome.stderr).to_lowercase(), &["hunter2"]);
}

#[tokio::test]
async fn a_secret_in_a_backend_url_stays_out_of_logs_and_errors() {
    let down = Port::reserve();
    let config =
        one_endpoint(json!({}), json!({"host": [down.url()], "url_pattern": "/b?key=${SECRET}"}));
    let config = merged(config, json!({"extra_config": {"router": {"return_error_msg": true}}}));
    let weir = Setup::new(config).env("SECRET", "hunter2").start().await;

    let response = weir.get("/e").await.expect(502);

    weir.logs(&["/e", "502"]).await;
    assert_lacks(&(weir.log() + &response.text()), &["hunter2"]);
}
