//! The sequential proxy.

use weir_tests::*;

use super::{chain, posted};

/// Runs a chain of two steps, whose first answers `first`; gives the reply and the second step's target.
async fn second_step(first: &str, url_pattern: &str) -> (Response, Option<String>) {
    let backend = Backend::replying(Reply::ok());
    backend.on("/first", Reply::json_text(first.to_owned()));
    let steps = json!([{"url_pattern": "/first"}, {"url_pattern": url_pattern}]);
    let response = Gateway::with_endpoint(&backend, chain(steps)).await.get("/e").await;
    (response, backend.calls().get(1).map(|call| call.target.clone()))
}

#[tokio::test]
async fn a_step_uses_an_earlier_reply_and_all_are_merged() {
    let (response, target) = second_step(
        r#"{"owner":{"id":42},"tab":"bio"}"#,
        "/users/{resp0_owner.id}?tab={resp0_tab}",
    )
    .await;

    assert_eq!(target.unwrap(), "/users/42?tab=bio");
    assert_eq!(response.json(), json!({"owner": {"id": 42}, "tab": "bio", "ok": true}));
    assert!(response.completed());
}

#[tokio::test]
async fn values_of_each_kind_become_text() {
    let first = r#"{"big":12345678901234567890,"price":1.50,"yes":true,"text":"\u0061",
        "rows":[[0,{"id":"x"}]],"0":"key"}"#;

    let (_, target) = second_step(
        first,
        "/{resp0_big}/{resp0_price}/{resp0_yes}/{resp0_text}/{resp0_rows.0.1.id}/{resp0_0}",
    )
    .await;

    assert_eq!(target.unwrap(), "/12345678901234567890/1.50/true/a/x/key");
}

#[tokio::test]
async fn an_array_is_joined_with_commas() {
    let (_, target) =
        second_step(r#"{"ids":[1,"b",3],"none":[]}"#, "/b?ids={resp0_ids}&none={resp0_none}").await;

    assert_eq!(target.unwrap().replace("%2C", ","), "/b?ids=1,b,3&none=");
}

#[tokio::test]
async fn a_value_is_escaped_for_where_it_lands() {
    let (_, target) =
        second_step(r#"{"p":"a/b?c#d %2F\r\né","q":"a&b=c+d#%"}"#, "/b/{resp0_p}?q={resp0_q}")
            .await;

    assert_eq!(target.unwrap(), "/b/a%2Fb%3Fc%23d%20%252F%0D%0A%C3%A9?q=a%26b%3Dc%2Bd%23%25");
}

#[tokio::test]
async fn a_value_that_is_missing_null_an_object_or_a_dot_segment_fails_the_step() {
    let first = r#"{"id":1,"null":null,"object":{"a":1},"list":[1],"dot":".","dots":".."}"#;
    for value in ["absent", "absent.id", "null", "object", "list.1", "dot", "dots"] {
        let (response, target) = second_step(first, &format!("/b/{{resp0_{value}}}/c")).await;

        assert_eq!(target, None, "{value}");
        assert_eq!(response.json()["id"], 1);
        assert!(!response.expect(200).completed());
    }
}

#[tokio::test]
async fn values_cannot_add_up_to_a_dot_segment() {
    let (_, target) = second_step(r#"{"dot":"."}"#, "/b/{resp0_dot}{resp0_dot}/c").await;

    assert_eq!(target, None);
}

#[tokio::test]
async fn each_value_reads_its_own_steps_shaped_reply() {
    let backend = Backend::replying(Reply::ok());
    backend.on("/a", Reply::json(json!({"id": "a"}))).on("/b", Reply::json(json!({"id": "b"})));
    let steps = json!([
        {"url_pattern": "/a"},
        {"url_pattern": "/b"},
        {"url_pattern": "/a", "mapping": {"id": "key"}, "group": "g"},
        {"url_pattern": "/{resp0_id}/{resp1_id}/{resp2_g.key}"},
    ]);
    let weir = Gateway::with_endpoint(&backend, chain(steps)).await;

    assert_eq!(weir.get("/e").await.json(), json!({"id": "b", "g": {"key": "a"}, "ok": true}));
    assert_eq!(backend.last_call().target, "/a/b/a");
}

#[tokio::test]
async fn string_and_collection_replies_can_be_read() {
    let backend = Backend::replying(Reply::ok());
    backend.on("/text", Reply::body("t0ken")).on("/list", Reply::json(json!([{"id": 5}])));
    let steps = json!([
        {"url_pattern": "/text", "encoding": "string"},
        {"url_pattern": "/list", "is_collection": true},
        {"url_pattern": "/{resp0_content}/{resp1_collection.0.id}"},
    ]);

    Gateway::with_endpoint(&backend, chain(steps)).await.get("/e").await.expect(200);

    assert_eq!(backend.last_call().target, "/t0ken/5");
}

#[tokio::test]
async fn several_writes_each_get_the_clients_body() {
    let backend = Backend::replying(Reply::json(json!({"id": 3})));
    let steps = json!([
        {"url_pattern": "/orders"},
        {"url_pattern": "/stock/{resp0_id}", "method": "PUT"},
        {"url_pattern": "/mail", "method": "PATCH"},
    ]);
    let weir = Gateway::with_endpoint(&backend, posted(chain(steps))).await;

    weir.post("/e").body("the order").await.expect(200);

    assert_eq!(backend.lines(), ["POST /orders", "PUT /stock/3", "PATCH /mail"]);
    assert!(backend.calls().iter().all(|call| call.text() == "the order"));
}

#[tokio::test]
async fn a_failed_step_ends_the_chain() {
    let backend = Backend::replying(Reply::ok());
    let steps = json!([{"url_pattern": "/a"}, {"url_pattern": "/b"}, {"url_pattern": "/never"}]);
    let weir = Gateway::with_endpoint(&backend, chain(steps)).await;

    backend.on("/b", Reply::status(404));
    let partial = weir.get("/e").await.expect(200);
    backend.on("/a", Reply::status(500));
    weir.get("/e").await.expect(502);

    assert_eq!((partial.json(), partial.completed()), (json!({"ok": true}), false));
    assert_eq!(backend.lines(), ["GET /a", "GET /b", "GET /a"]);
}

#[tokio::test]
async fn error_details_are_merged_and_end_the_chain() {
    let backend = Backend::replying(Reply::ok());
    backend.on("/b", Reply::status(409));
    let details = json!({"backend/http": {"return_error_details": "b"}});
    let steps = json!([
        {"url_pattern": "/a"},
        {"url_pattern": "/b", "extra_config": details},
        {"url_pattern": "/never"},
    ]);
    let weir = Gateway::with_endpoint(&backend, chain(steps)).await;

    assert_eq!(
        weir.get("/e").await.json(),
        json!({"ok": true, "error_b": {"http_status_code": 409}})
    );
    assert_eq!(backend.lines(), ["GET /a", "GET /b"]);
}

#[tokio::test]
async fn the_whole_chain_shares_one_timeout() {
    let backend = Backend::replying(Reply::ok().after(ms(300)));
    let endpoint =
        merged(chain(json!(vec![json!({"url_pattern": "/step"}); 5])), json!({"timeout": "1s"}));
    let weir = Gateway::with_endpoint(&backend, endpoint).await;

    assert!(!weir.get("/e").await.completed());
    assert!(backend.call_count() < 5);
}
