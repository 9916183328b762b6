//! `auth/signer`.

use super::*;

fn signer(provider: &Provider, settings: Value) -> Value {
    provider.validator(merged(json!({"kid": "k1", "keys_to_sign": ["token", "text"]}), settings))
}

#[tokio::test]
async fn each_algorithm_signs_tokens_that_its_public_key_verifies() {
    let keys = ALGORITHMS.map(|alg| TokenKey::generate(alg, alg));
    let provider = Provider::start();
    provider.server.on("/keys", key_set(&keys.each_ref()));
    let private = json!({"keys": keys.each_ref().map(TokenKey::private_jwk)});
    let endpoints = ALGORITHMS.map(|alg| {
        let signer =
            json!({"alg": alg, "kid": alg, "keys_to_sign": ["token"], "jwk_local_path": "keys.json"});
        let validator = provider.validator(json!({"alg": alg}));
        [
            guarded(&format!("/login/{alg}"), json!({"auth/signer": signer})),
            guarded(&format!("/{alg}"), json!({"auth/validator": validator})),
        ]
    });
    let backend = Backend::replying(Reply::json(json!({"token": {"exp": unix_time() + 600}})));
    let setup = Setup::new(json!({"host": [backend.url()], "endpoints": endpoints.concat()}));
    let weir = setup.file("keys.json", private.to_string()).start().await;

    for alg in ALGORITHMS {
        let reply = weir.get(&format!("/login/{alg}")).await.expect(200).json();
        present(&weir, &format!("/{alg}"), reply["token"].as_str().unwrap()).await.expect(200);
    }
}

#[tokio::test]
async fn only_listed_objects_are_signed_and_nothing_is_added() {
    let provider = Provider::start();
    let claims = json!({"exp": 1, "sub": "ana"});
    let expected = provider.key.token_with_header(json!({"typ": "at+jwt"}), claims.clone());
    let parts: Vec<_> = expected.split('.').collect();
    let full = json!({"protected": parts[0], "payload": parts[1], "signature": parts[2]});
    for (is_full, token) in [(false, expected.clone()), (true, full.to_string())] {
        let settings = signer(&provider, json!({"typ": "at+jwt", "full": is_full}));
        let (backend, weir) = guarding(json!({"auth/signer": settings})).await;
        backend.on("*", Reply::json(json!({"token": claims, "text": "a", "other": {}})));

        let response = weir.get("/e").await.expect(200);
        assert_eq!(response.json(), json!({"token": token, "text": "a", "other": {}}));
        assert_eq!(response.header("x-krakend-completed"), None);
    }
}

#[tokio::test]
async fn failed_logins_are_limited() {
    let provider = Provider::start();
    let namespaces =
        json!({"auth/signer": signer(&provider, json!({})), "qos/ratelimit/router": in_all(1)});
    let (backend, weir) = guarding(namespaces).await;
    backend.on("*", Reply::status(500));

    assert_eq!(statuses(|| weir.get("/e")).await, [502, 503]);
}

#[tokio::test]
async fn a_refused_login_keeps_its_status_except_under_compat() {
    let provider = Provider::start();
    let login = guarded("/e", json!({"auth/signer": signer(&provider, json!({}))}));
    for (root, status) in [(json!({}), 403), (json!({"compat": "krakend"}), 400)] {
        let (backend, weir) = serving(merged(root, json!({"endpoints": [login]}))).await;
        backend.on("*", Reply::status(403));

        weir.get("/e").await.expect(status);
    }
}

#[tokio::test]
async fn without_its_key_no_backend_is_called() {
    let provider = Provider::start();
    let (backend, weir) =
        guarding(json!({"auth/signer": signer(&provider, json!({"kid": "k9"}))})).await;

    weir.get("/e").await.expect(401);
    weir.logs(&["WARN", "no private HS256 key", "k9"]).await;
    assert_eq!(backend.call_count(), 0);
}
