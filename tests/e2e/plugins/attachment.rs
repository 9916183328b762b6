//! Where plugins go, and in which order they run.

use weir_tests::*;

use super::{attach, declare, probed};
use crate::proxy::{chain, pass_through, route};

/// An attachment of `headers` that signs both directions.
fn signing(name: &str) -> Value {
    let edits = json!({"append": {"x-trail": name}});
    json!({"name": "headers", "config": {"request": edits, "response": edits}})
}

fn with_headers(root: Value) -> Value {
    merged(
        root,
        json!({
            "plugins": {
                "headers": declare("headers", json!({"response": {"set": {"x-own": "1"}}})),
            },
        }),
    )
}

#[tokio::test]
async fn requests_run_root_endpoint_backend_and_responses_in_reverse() {
    let backend = Backend::replying(Reply::ok());
    let backends = [attach(json!({"url_pattern": "/b"}), json!([signing("b1"), signing("b2")]))];
    let endpoint = attach(
        merged(pass_through("/e", "/b"), json!({"backend": backends})),
        json!([signing("e1"), signing("e2")]),
    );
    let weir = Gateway::in_front_of(
        &backend,
        with_headers(attach(json!({"endpoints": [endpoint]}), json!([signing("root")]))),
    )
    .await;

    let response = weir.get("/e").await.expect(200);

    assert_eq!(backend.last_call().header_values("x-trail"), ["root", "e1", "e2", "b1", "b2"]);
    assert_eq!(response.header_values("x-trail"), ["b2", "b1", "e2", "e1", "root"]);
}

#[tokio::test]
async fn each_attachment_has_its_own_settings_and_reach() {
    let backend = Backend::replying(Reply::ok());
    let endpoints = [
        attach(route("/named", "/b"), json!(["headers"])),
        attach(route("/replaced", "/b"), json!([signing("here")])),
        route("/bare", "/b"),
    ];
    let weir = Gateway::in_front_of(&backend, with_headers(json!({"endpoints": endpoints}))).await;

    for (path, own, trail) in
        [("/named", Some("1"), None), ("/replaced", None, Some("here")), ("/bare", None, None)]
    {
        let response = weir.get(path).await;
        assert_eq!((response.header("x-own"), response.header("x-trail")), (own, trail), "{path}");
    }
}

#[tokio::test]
async fn a_backends_plugin_touches_only_that_backend() {
    let backend = Backend::replying(Reply::json(json!({"pin": 1, "id": 2})));
    let backends = [
        attach(json!({"url_pattern": "/a", "group": "a"}), json!([signing("a"), "redact"])),
        json!({"url_pattern": "/b", "group": "b"}),
    ];
    let mut config = with_headers(json!({"endpoints": [{"endpoint": "/e", "backend": backends}]}));
    config["plugins"]["redact"] = declare("redact", json!({"fields": ["pin"]}));
    let weir = Gateway::in_front_of(&backend, config).await;

    assert_eq!(weir.get("/e").await.json(), json!({"a": {"id": 2}, "b": {"pin": 1, "id": 2}}));
    for call in backend.calls() {
        assert_eq!(call.header("x-trail"), (call.path() == "/a").then_some("a"));
    }
}

#[tokio::test]
async fn response_hooks_run_on_partial_and_error_replies() {
    let (backend, down) = (Backend::replying(Reply::ok()), Port::reserve());
    backend.on("/slow", Reply::never());
    let failing = json!({"url_pattern": "/b", "host": [down.url()]});
    let endpoints = json!([
        {"endpoint": "/partial", "backend": [{"url_pattern": "/b"}, failing]},
        {"endpoint": "/down", "backend": [failing]},
        merged(route("/slow", "/slow"), json!({"timeout": "100ms"})),
    ]);
    let weir = Gateway::in_front_of(
        &backend,
        with_headers(attach(json!({"endpoints": endpoints}), json!(["headers"]))),
    )
    .await;

    for (path, status) in [("/partial", 200), ("/down", 502), ("/slow", 504)] {
        assert_eq!(weir.get(path).await.expect(status).header("x-own"), Some("1"), "{path}");
    }
}

#[tokio::test]
async fn an_early_answer_skips_the_backend_but_no_response_hook() {
    let backend = Backend::replying(Reply::ok());
    let endpoint = attach(route("/e", "/b"), json!([signing("outer"), "probe", signing("inner")]));
    let mut config = with_headers(json!({"endpoints": [endpoint]}));
    config["plugins"]["probe"] =
        declare("probe", json!({"request": [["respond", 418, "short and stout"]]}));
    let weir = Gateway::in_front_of(&backend, config).await;

    let response = weir.get("/e").await.expect(418);

    assert_eq!(
        (response.text().as_str(), response.header_values("x-trail")),
        ("short and stout", vec!["inner", "outer"])
    );
    assert_eq!(backend.call_count(), 0);
}

#[tokio::test]
async fn an_endpoint_sees_the_clients_request_and_a_backend_its_own() {
    let backend = Backend::replying(Reply::ok());
    let backends = [attach(json!({"url_pattern": "/b/{id}", "method": "PUT"}), json!(["probe"]))];
    let endpoint = merged(
        pass_through("/e/{id}", ""),
        json!({"input_query_strings": ["a"], "backend": backends}),
    );
    let probe =
        declare("probe", json!({"request": ["method", "path", "query", ["header", "cookie"]]}));
    let weir = Gateway::in_front_of(
        &backend,
        json!({"plugins": {"probe": probe}, "endpoints": [attach(endpoint, json!(["probe"]))]}),
    )
    .await;

    let response = weir.get("/e/7?a=1&b=2").header("cookie", "c").await;

    assert_eq!(
        probed(&response),
        json!(["GET", "/e/7", "a=1&b=2", "c", "PUT", "/b/7", "a=1", null])
    );
}

#[tokio::test]
async fn a_step_of_a_chain_reads_earlier_replies() {
    let backend = Backend::replying(Reply::json(json!({"id": 1, "pin": 2})));
    let steps = json!([
        {"url_pattern": "/a", "deny": ["pin"]},
        attach(json!({"url_pattern": "/b"}), json!(["reader"])),
    ]);
    let plugins = json!({
        "reader": declare("probe", json!({
            "request": [["earlier-reply", 0], ["earlier-reply", 1]],
        })),
        "reporter": declare("probe", json!({})),
    });
    let weir = Gateway::in_front_of(
        &backend,
        json!({"plugins": plugins, "endpoints": [attach(chain(steps), json!(["reporter"]))]}),
    )
    .await;

    assert_eq!(probed(&weir.get("/e").await), json!([{"id": 1}, null]));
}
