//! Parallel calls, their merged reply, and static data.

use weir_tests::*;

fn three() -> Value {
    json!({
        "endpoint": "/e",
        "backend": [{"url_pattern": "/a"}, {"url_pattern": "/b"}, {"url_pattern": "/c"}],
    })
}

#[tokio::test]
async fn backends_are_called_at_the_same_time() {
    let (backend, gate) = (Backend::start(), Gate::new());
    for name in ["a", "b", "c"] {
        backend.on(&format!("/{name}"), Reply::json(json!({name: 1})).held_by(&gate));
    }
    let weir = Gateway::with_endpoint(&backend, three()).await;

    let (response, ()) = tokio::join!(weir.get("/e"), async {
        backend.receives(3).await;
        gate.open();
    });

    assert_eq!(response.json(), json!({"a": 1, "b": 1, "c": 1}));
    assert!(response.completed());
}

#[tokio::test]
async fn the_later_listed_backend_wins_whichever_answers_first() {
    let backend = Backend::start();
    let weir = Gateway::with_endpoint(&backend, three()).await;
    let mut texts = Vec::new();

    for slow in ["a", "b", "c"] {
        for name in ["a", "b", "c"] {
            let reply = Reply::json(json!({"who": name, "nested": {name: 1}, name: 1}));
            backend.on(&format!("/{name}"), reply.after(ms(if name == slow { 30 } else { 0 })));
        }
        texts.push(weir.get("/e").await.text());
    }

    let expected = json!({"who": "c", "nested": {"c": 1}, "a": 1, "b": 1, "c": 1});
    assert_eq!(serde_json::from_str::<Value>(&texts[0]).unwrap(), expected);
    assert_eq!(texts[0].matches("who").count(), 1);
    assert!(texts.iter().all(|text| *text == texts[0]), "the key order is not stable: {texts:?}");
}

#[tokio::test]
async fn keys_collide_however_they_are_escaped() {
    let backend = Backend::replying(Reply::json_text("{}"));
    backend
        .on("/a", Reply::json_text(r#"{"\u006b":"early"}"#))
        .on("/c", Reply::json_text(r#"{"k":"late"}"#));
    let weir = Gateway::with_endpoint(&backend, three()).await;

    let response = weir.get("/e").await;

    assert_eq!(response.json(), json!({"k": "late"}));
    assert_lacks(&response.text(), &["early"]);
}

#[tokio::test]
async fn numbers_keep_their_digits() {
    let numbers =
        ["123456789012345678901234567890", "2.50", "1E400", "-0", "0.1000000000000000055"];
    let backend = Backend::replying(Reply::ok());
    backend
        .on("/a", Reply::json_text(format!(r#"{{"n":{{"all":[{}],"x":1}}}}"#, numbers.join(","))));
    let endpoint = json!({
        "endpoint": "/e",
        "backend": [{"url_pattern": "/a", "deny": ["n.x", "n.all.y"]}, {"url_pattern": "/b"}],
    });
    let weir = Gateway::with_endpoint(&backend, endpoint).await;

    assert_contains(&weir.get("/e").await.text(), &[&numbers.join(",")]);
}

#[tokio::test]
async fn a_slow_backend_costs_only_its_own_part() {
    let backend = Backend::replying(Reply::ok());
    backend.on("/b", Reply::never());
    let weir = Gateway::with_endpoint(&backend, merged(three(), json!({"timeout": "2s"}))).await;

    let response = weir.get("/e").await.expect(200);

    assert_eq!(response.json(), json!({"ok": true}));
    assert!(!response.completed());
}

#[tokio::test]
async fn all_backends_timing_out_is_504() {
    let backend = Backend::replying(Reply::never());
    let weir = Gateway::with_endpoint(&backend, merged(three(), json!({"timeout": "100ms"}))).await;

    weir.get("/e").await.expect(504);
}

#[tokio::test]
async fn static_data_follows_its_strategy() {
    // Whether the data is added when all, some and none of the backends succeed.
    let strategies = [
        ("always", [true, true, true]),
        ("success", [true, false, false]),
        ("complete", [true, false, false]),
        ("errored", [false, true, true]),
        ("incomplete", [false, true, true]),
    ];
    let endpoints = strategies.map(|(strategy, _)| {
        json!({
            "endpoint": format!("/{strategy}/{{a}}/{{b}}"),
            "backend": [{"url_pattern": "/{a}"}, {"url_pattern": "/{b}"}],
            "extra_config": {
                "proxy": {"static": {"strategy": strategy, "data": {"source": "static"}}},
            },
        })
    });
    let backend = Backend::replying(Reply::status(500));
    backend.on("/up", Reply::json(json!({"source": "backend"})));
    let weir = Gateway::in_front_of(&backend, json!({"endpoints": endpoints})).await;

    for (strategy, added) in strategies {
        for (backends, added) in ["up/up", "up/down", "down/down"].into_iter().zip(added) {
            let response = weir.get(&format!("/{strategy}/{backends}")).await;
            let case = format!("{strategy} with {backends}");
            assert_eq!(response.json()["source"] == "static", added, "{case}");
            assert_eq!(
                response.status,
                if added || backends != "down/down" { 200 } else { 502 },
                "{case}"
            );
            assert_eq!(response.completed(), backends == "up/up", "{case}");
        }
    }
}

#[tokio::test]
async fn large_values_arrive_whole_under_the_right_length() {
    let (backend, large) = (Backend::start(), "x".repeat(100_000));
    for name in ["a", "b", "c"] {
        backend.on(&format!("/{name}"), Reply::json(json!({name: [&large], "last": name})));
    }
    let weir = Gateway::with_endpoint(&backend, three()).await;

    let (response, head) = (weir.get("/e").await, weir.client().request("HEAD", "/e").await);

    assert!(response.json() == json!({"a": [&large], "b": [&large], "c": [&large], "last": "c"}));
    let length = response.body.len().to_string();
    assert_eq!([&response, &head].map(|it| it.header("content-length")), [Some(&*length); 2]);
}
