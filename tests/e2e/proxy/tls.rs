//! TLS towards clients and backends.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs;
use rustls::{ClientConfig, SupportedProtocolVersion, version};
use weir_tests::*;

use super::route;

/// A gateway whose `tls` has a key for each identity, and these further settings.
pub fn serving(backend: &Backend, identities: &[&Identity], settings: Value) -> Setup {
    let key = |index| json!({"public_key": format!("{index}.pem"), "private_key": format!("{index}.key")});
    let tls = merged(json!({"keys": Vec::from_iter((0..identities.len()).map(key))}), settings);
    let setup =
        Setup::new(json!({"host": [backend.url()], "endpoints": [route("/e", "/b")], "tls": tls}));
    for (index, identity) in identities.iter().enumerate() {
        setup.write(&format!("{index}.pem"), identity.certificate_pem());
        setup.write(&format!("{index}.key"), identity.key_pem());
    }
    setup
}

async fn is_served(weir: &Gateway, config: ClientConfig, name: &str) -> bool {
    weir.client()
        .tls(config, name)
        .get("/e")
        .attempt()
        .await
        .is_ok_and(|response| response.status == 200)
}

fn speaking(version: &'static SupportedProtocolVersion, authority: &Authority) -> ClientConfig {
    let builder = ClientConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()));
    builder
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(authority.roots())
        .with_no_client_auth()
}

#[tokio::test]
async fn each_name_gets_its_own_certificate_and_others_the_first() {
    let (backend, authority) = (Backend::replying(Reply::ok()), Authority::generate());
    let identities =
        [&authority.issue(&["shop.test", "127.0.0.1"]), &authority.issue(&["*.api.test"])];
    let weir = serving(&backend, &identities, json!({})).start().await;

    for name in ["shop.test", "eu.api.test", "127.0.0.1"] {
        assert!(is_served(&weir, authority.client_config(), name).await, "{name}");
    }
    assert!(!is_served(&weir, authority.client_config(), "other.test").await);
    assert!(weir.get("/e").attempt().await.is_err(), "plain HTTP is not served");
}

#[tokio::test]
async fn tls_12_and_13_are_spoken_unless_the_config_narrows_them() {
    let (backend, authority) = (Backend::replying(Reply::ok()), Authority::generate());
    let identity = authority.issue(&["shop.test"]);

    for (settings, expected) in [
        (json!({}), [true, true]),
        (json!({"min_version": "TLS13"}), [false, true]),
        (json!({"max_version": "TLS12"}), [true, false]),
    ] {
        let weir = serving(&backend, &[&identity], settings.clone()).start().await;
        for (version, expected) in [&version::TLS12, &version::TLS13].into_iter().zip(expected) {
            assert_eq!(
                is_served(&weir, speaking(version, &authority), "shop.test").await,
                expected,
                "{settings}"
            );
        }
    }
}

#[tokio::test]
async fn cipher_suites_narrow_tls_12() {
    let (backend, authority) = (Backend::replying(Reply::ok()), Authority::generate());
    let identity = authority.issue(&["shop.test"]);

    // The certificate has an ECDSA key, which the second suite cannot use.
    for (suite, expected) in
        [(json!(49195), true), (json!("TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256"), false)]
    {
        let weir = serving(&backend, &[&identity], json!({"cipher_suites": [suite]})).start().await;
        assert_eq!(
            is_served(&weir, speaking(&version::TLS12, &authority), "shop.test").await,
            expected
        );
    }
}

#[tokio::test]
async fn mutual_tls_takes_only_clients_of_its_authority() {
    let (backend, authority, stranger) =
        (Backend::replying(Reply::ok()), Authority::generate(), Authority::generate());
    let settings = json!({"enable_mtls": true, "ca_certs": ["clients.pem"]});
    let setup = serving(&backend, &[&authority.issue(&["shop.test"])], settings);
    let weir = setup.file("clients.pem", authority.pem()).start().await;
    let holding =
        |issuer: &Authority| authority.mutual_client_config(&issuer.issue(&["client.test"]));

    assert!(!is_served(&weir, authority.client_config(), "shop.test").await);
    assert!(!is_served(&weir, holding(&stranger), "shop.test").await);
    assert_eq!(backend.call_count(), 0);
    assert!(is_served(&weir, holding(&authority), "shop.test").await);
}

#[tokio::test]
async fn unusable_keys_stop_the_start_and_are_named() {
    let (backend, authority) = (Backend::start(), Authority::generate());
    let identity = authority.issue(&["shop.test"]);
    let setup = |settings| serving(&backend, &[&identity], settings);

    setup(json!({})).file("0.pem", "not PEM").check(&[]).await.expect_failure(&["0.pem"]);
    let other_key = authority.issue(&["other.test"]).key_pem();
    setup(json!({})).file("0.key", other_key).check(&[]).await.expect_failure(&["private_key"]);
    setup(json!({"enable_mtls": true})).check(&[]).await.expect_failure(&["ca_certs"]);
    setup(json!({"enable_mlts": true}))
        .check(&[])
        .await
        .expect_failure(&["did you mean", "enable_mtls"]);
}

#[tokio::test]
async fn a_handshake_that_never_comes_is_cut_off() {
    let (backend, authority) = (Backend::start(), Authority::generate());
    let setup = serving(&backend, &[&authority.issue(&["shop.test"])], json!({}));
    let weir = setup.env("WEIR_READ_HEADER_TIMEOUT", "100ms").start().await;

    assert_eq!(weir.raw().await.read_to_close().await, "");
}

#[tokio::test]
async fn client_tls_shows_a_certificate_to_a_backend_that_asks() {
    let authority = Authority::generate();
    let backend =
        Backend::start_tls(authority.issue_for_loopback().mutual_server_config(&authority));
    backend.on("/b", Reply::ok());
    let identity = authority.issue(&["gateway.test"]);

    for (certificates, status) in
        [(json!([]), 502), (json!([{"certificate": "own.pem", "private_key": "own.key"}]), 200)]
    {
        let client_tls = json!({"ca_certs": ["ca.pem"], "disable_system_ca_pool": true, "client_certs": certificates});
        let setup = Setup::new(
            json!({"host": [backend.url()], "endpoints": [route("/e", "/b")], "client_tls": client_tls}),
        );
        let setup =
            setup.file("own.pem", identity.certificate_pem()).file("own.key", identity.key_pem());
        setup.file("ca.pem", authority.pem()).start().await.get("/e").await.expect(status);
    }
}

#[tokio::test]
async fn only_allow_insecure_connections_takes_an_unknown_certificate() {
    let backend = Backend::start_tls(Authority::generate().issue(&["other.test"]).server_config());
    backend.on("/b", Reply::ok());

    for (root, status) in [
        (json!({}), 502),
        (json!({"allow_insecure_connections": true}), 200),
        (json!({"client_tls": {"allow_insecure_connections": true}}), 200),
    ] {
        let weir =
            Gateway::in_front_of(&backend, merged(root, json!({"endpoints": [route("/e", "/b")]})))
                .await;
        weir.get("/e").await.expect(status);
    }
}
