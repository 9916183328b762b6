//! Shadow backends and `concurrent_calls`.

use super::*;

fn shadowed(shadow: &Backend, settings: Value) -> Value {
    let settings = extra("proxy", merged(json!({"shadow": true}), settings));
    let shadow = merged(json!({"host": [shadow.url()], "url_pattern": "/copy"}), settings);
    json!({"endpoint": "/e", "method": "POST", "backend": [shadow, {"url_pattern": "/b"}]})
}

#[tokio::test]
async fn a_shadow_gets_a_copy_and_has_no_part_in_the_reply() {
    for reply in [Reply::never(), Reply::status(500), Reply::json(json!({"shadow": 1}))] {
        let (backend, shadow) =
            (Backend::replying(Reply::ok().with_status(201)), Backend::replying(reply));
        let weir = Gateway::with_endpoint(&backend, shadowed(&shadow, json!({}))).await;

        let response = weir.post("/e").json(json!({"n": 1})).await.expect(201);

        assert_eq!((response.json(), response.completed()), (json!({"ok": true}), true));
        let copy = &shadow.receives(1).await[0];
        assert_eq!((copy.line().as_str(), &copy.body), ("POST /copy", &backend.last_call().body));
        assert_eq!(copy.header("content-type"), Some("application/json"));
    }
}

#[tokio::test]
async fn a_shadow_outlives_the_client_until_its_own_timeout() {
    let (backend, shadow) = (Backend::replying(Reply::ok()), Backend::replying(Reply::never()));
    let keys = merged(shadowed(&shadow, json!({"shadow_timeout": "1s"})), json!({"timeout": "1h"}));
    let weir = Gateway::with_endpoint(&backend, keys).await;

    weir.post("/e").await.expect(200);

    weir.logs(&["backend 0", "did not answer in time"]).await;
    until("the copy is given up", || shadow.abandoned() == 1).await;
}

#[tokio::test]
async fn a_body_too_large_to_copy_still_reaches_the_real_backend() {
    let [backend, shadow] = [(); 2].map(|()| Backend::replying(Reply::ok()));
    let root = json!({"max_body_bytes": 100, "endpoints": [no_op(shadowed(&shadow, json!({})))]});
    let weir = Gateway::in_front_of(&backend, root).await;

    weir.post("/e").body(vec![b'x'; 200_000]).await.expect(200);
    assert_eq!(backend.last_call().body.len(), 200_000);
    weir.post("/e").body("small").await.expect(200);

    assert_eq!(shadow.receives(1).await[0].text(), "small");
}

#[tokio::test]
async fn a_shadow_is_no_step_of_a_chain_and_is_called_once() {
    let (backend, shadow) =
        (Backend::replying(Reply::json(json!({"id": 7}))), Backend::replying(Reply::never()));
    let mut keys =
        merged(shadowed(&shadow, json!({})), extra("proxy", json!({"sequential": true})));
    keys["backend"].as_array_mut().unwrap().push(json!({"url_pattern": "/{resp0_id}"}));
    let weir = Gateway::with_endpoint(
        &backend,
        merged(keys, json!({"method": "GET", "concurrent_calls": 2})),
    )
    .await;

    assert!(weir.get("/e").await.expect(200).completed());

    assert!(backend.lines().contains(&"GET /7".into()));
    assert_eq!(shadow.receives(1).await.len(), 1);
}

fn racing(hosts: &[&Backend]) -> Value {
    let urls: Vec<_> = hosts.iter().map(|host| host.url()).collect();
    endpoint(json!({"concurrent_calls": hosts.len()}), json!({"host": urls}))
}

#[tokio::test]
async fn the_first_success_wins_and_the_rest_are_cancelled() {
    for mode in [std::convert::identity, no_op] {
        let gate = Gate::new();
        let [failing, silent, good] =
            [Reply::status(500), Reply::never(), Reply::ok().held_by(&gate)].map(Backend::replying);
        let weir =
            Gateway::start(json!({"endpoints": [mode(racing(&[&failing, &silent, &good]))]})).await;

        let (response, ()) = tokio::join!(weir.get("/e").into_future(), async {
            tokio::join!(failing.receives(1), silent.receives(1));
            gate.open();
        });

        assert_eq!(response.expect(200).json(), json!({"ok": true}));
        until("the slow copy is cancelled", || silent.abandoned() == 1).await;
    }
}

#[tokio::test]
async fn when_every_copy_fails_so_does_the_call() {
    for (reply, timeout, status) in [
        (Reply::status(500), "30s", 502),
        (Reply::status(404), "30s", 404),
        (Reply::never(), "100ms", 504),
    ] {
        let backend = Backend::replying(reply);
        let keys = merged(racing(&[&backend, &backend]), json!({"timeout": timeout}));

        Gateway::with_endpoint(&backend, keys).await.get("/e").await.expect(status);
    }
}

#[tokio::test]
async fn a_write_is_sent_once_and_still_streams() {
    let backend = Backend::replying(Reply::ok());
    let keys = no_op(merged(racing(&[&backend, &backend]), json!({"method": "PUT"})));
    let weir =
        Gateway::in_front_of(&backend, json!({"max_body_bytes": 10, "endpoints": [keys]})).await;

    weir.request("PUT", "/e").body("more than ten bytes").await.expect(200);

    assert_eq!(backend.lines(), ["PUT /b"]);
    weir.logs(&["`concurrent_calls` has no effect"]).await;
}
