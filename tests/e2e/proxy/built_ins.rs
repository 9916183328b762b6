//! `/__health`, `/__debug`, `/__echo` and the access log.

use weir_tests::*;

use super::route;

#[tokio::test]
async fn health_is_always_on_and_the_others_are_off() {
    let weir = Gateway::with_endpoint(&Backend::start(), route("/e", "/b")).await;

    let health = weir.get("/__health").await.expect(200).json();

    assert_eq!((&health["status"], &health["agents"]), (&json!("ok"), &json!({})));
    assert_contains(health["now"].as_str().unwrap(), &["UTC"]);
    weir.get("/__debug/x").await.expect(404);
    weir.get("/__echo/x").await.expect(404);
}

#[tokio::test]
async fn debug_logs_the_request_but_not_its_credentials() {
    let weir = Gateway::in_front_of(
        &Backend::start(),
        json!({"debug_endpoint": true, "endpoints": [route("/e", "/b")]}),
    )
    .await;

    let request = weir
        .request("PUT", "/__debug/a/b")
        .header("x-note", "hello")
        .header("authorization", "Bearer hunter2");

    assert_eq!(request.await.expect(200).json(), json!({"message": "pong"}));
    weir.logs(&["hello"]).await;
    assert_lacks(&weir.log(), &["hunter2"]);
}

#[tokio::test]
async fn echo_describes_the_request() {
    let weir = Gateway::in_front_of(
        &Backend::start(),
        json!({"echo_endpoint": true, "endpoints": [route("/e", "/b")]}),
    )
    .await;

    let request = weir
        .post("/__echo/a?q=1&q=two%20words")
        .header("host", "shop.test")
        .header("x-tag", "a")
        .header("x-tag", "b");
    let echo = request.body("say \"hi\"").await.expect(200).json();

    assert_eq!(echo["req_method"], "POST");
    assert_contains(echo["req_uri"].as_str().unwrap(), &["/__echo/a?q=1&q=two%20words"]);
    assert_eq!(echo["req_uri_details"]["path"], "/__echo/a");
    assert_eq!(echo["req_uri_details"]["host"], "shop.test");
    assert_eq!(echo["req_querystring"], json!({"q": ["1", "two words"]}));
    assert_eq!(echo["req_headers"]["X-Tag"], json!(["a", "b"]));
    assert_eq!(echo["req_body"], "say \"hi\"");
}

#[tokio::test]
async fn the_access_log_has_a_line_for_each_request_without_its_secrets() {
    let backend = Backend::replying(Reply::ok().with_status(201));
    let weir = Gateway::with_endpoint(&backend, route("/users/{id}", "/b")).await;

    weir.get("/users/7%0Aforged?token=hunter2").header("authorization", "Bearer hunter2").await;
    weir.post("/nowhere").await;

    weir.logs(&["GET", "/users/7%0Aforged", "201", "127.0.0.1"]).await;
    weir.logs(&["POST", "/nowhere", "404"]).await;
    assert_lacks(&weir.log(), &["hunter2", "\nforged"]);
}

#[tokio::test]
async fn without_the_access_log_only_failures_are_logged() {
    let (backend, down) = (Backend::replying(Reply::ok()), Port::reserve());
    let failing =
        json!({"endpoint": "/failing", "backend": [{"url_pattern": "/b", "host": [down.url()]}]});
    let root = json!({
        "extra_config": {"router": {"disable_access_log": true}},
        "endpoints": [route("/quiet", "/b"), failing],
    });
    let weir = Gateway::in_front_of(&backend, root).await;

    weir.get("/quiet").await.expect(200);
    weir.get("/failing").await.expect(502);

    weir.logs(&["/failing", "refused"]).await;
    assert_lacks(&weir.log(), &["/quiet"]);
}
