//! `weir run` and `weir check`.

use weir_tests::*;

use super::{one_endpoint, valid};

#[tokio::test]
async fn check_accepts_a_valid_config_and_opens_no_connection() {
    let backend = Backend::start();
    let config = merged(
        one_endpoint(json!({}), json!({"host": [backend.url()]})),
        json!({"port": backend.address().port()}),
    );

    let outcome = Setup::new(config).check(&["--strict"]).await.expect_success();

    assert_lacks(&outcome.stderr, &["warning", "error"]);
    assert_eq!(backend.connections(), 0);
}

#[tokio::test]
async fn strict_turns_warnings_into_errors() {
    let setup = Setup::new(one_endpoint(json!({"colour": "blue"}), json!({})));

    assert_contains(
        &setup.check(&[]).await.expect_success().stderr,
        &["warning: ", "endpoints[0].colour"],
    );
    setup.check(&["--strict"]).await.expect_failure(&["endpoints[0].colour"]);
}

#[tokio::test]
async fn config_only_reads_no_other_file() {
    let config = one_endpoint(json!({"extra_config": {"plugin/wasm": ["absent"]}}), json!({}));
    let files = json!({
        "plugins": {"absent": {"path": "absent.wasm"}},
        "client_tls": {"ca_certs": ["absent.pem"]},
    });
    let setup = Setup::new(merged(config, files));

    setup.check(&["--config-only"]).await.expect_success();
    setup.check(&[]).await.expect_failure(&["absent."]);
}

#[tokio::test]
async fn a_missing_config_file_is_named() {
    let setup = Setup::new(valid());
    for command in ["check", "run"] {
        setup.weir(&[command, "-c", "nowhere.json"]).await.expect_failure(&["nowhere.json"]);
    }
}

#[tokio::test]
async fn run_refuses_what_check_refuses() {
    let setup = Setup::new(one_endpoint(json!({"timeout": "soon"}), json!({})));

    let outcome = setup.spawn().exited().await.expect_failure(&["endpoints[0].timeout"]);

    assert_lacks(&outcome.stdout, &["listening on"]);
}

#[tokio::test]
async fn run_shows_warnings_and_serves() {
    let weir = Gateway::start(one_endpoint(json!({"colour": "blue"}), json!({}))).await;

    weir.logs(&["endpoints[0].colour"]).await;
    weir.get("/__health").await.expect(200);
}

#[tokio::test]
async fn the_port_flag_beats_the_file() {
    let (taken, wanted) = (Backend::start(), Port::reserve());
    let setup = Setup::new(merged(valid(), json!({"port": taken.address().port()})));

    let weir = setup.arg("-p").arg(&wanted.number().to_string()).start().await;

    assert_eq!(weir.address(), wanted.address());
}

#[tokio::test]
async fn the_debug_flag_turns_the_debug_endpoint_on() {
    let weir = Setup::new(valid()).arg("-d").start().await;

    assert_eq!(weir.get("/__debug/x").await.expect(200).json(), json!({"message": "pong"}));
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let taken = Backend::start();
    let setup = Setup::new(merged(valid(), json!({"port": taken.address().port()})));

    setup.spawn().exited().await.expect_failure(&[&taken.address().to_string(), "in use"]);
}
