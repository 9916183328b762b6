//! How replies are decoded, and how the answer is written.

use weir_tests::*;

async fn answer(output_encoding: &str, backend_keys: Value, reply: Reply) -> Response {
    let backend = Backend::replying(reply);
    let backends = [merged(json!({"url_pattern": "/b"}), backend_keys)];
    let endpoint =
        json!({"endpoint": "/e", "output_encoding": output_encoding, "backend": backends});
    Gateway::with_endpoint(&backend, endpoint).await.get("/e").await
}

#[tokio::test]
async fn json_is_decoded_whatever_its_content_type() {
    let response =
        answer("json", json!({}), Reply::body(r#"{"a":1}"#).header("content-type", "text/html"))
            .await;

    assert_eq!(response.text(), r#"{"a":1}"#);
    assert_eq!(response.header("content-type"), Some("application/json; charset=utf-8"));
}

#[tokio::test]
async fn json_of_the_wrong_shape_fails() {
    answer("json", json!({}), Reply::json(json!([1]))).await.expect(502);
    answer("json", json!({}), Reply::json(json!("text"))).await.expect(502);
    answer("json", json!({"is_collection": true}), Reply::ok()).await.expect(502);
}

#[tokio::test]
async fn a_collection_is_wrapped_and_can_be_unwrapped() {
    let (keys, list) = (json!({"is_collection": true}), json!([{"a": 1}, 2]));

    assert_eq!(
        answer("json", keys.clone(), Reply::json(list.clone())).await.json(),
        json!({"collection": list})
    );
    assert_eq!(answer("json-collection", keys, Reply::json(list.clone())).await.json(), list);
    assert_eq!(answer("json-collection", json!({}), Reply::ok()).await.json(), json!([]));
}

#[tokio::test]
async fn safejson_takes_any_shape() {
    for (reply, expected) in [
        (json!({"a": 1}), json!({"a": 1})),
        (json!([1]), json!({"collection": [1]})),
        (json!("text"), json!({"content": "text"})),
        (json!(4.5), json!({"content": 4.5})),
    ] {
        assert_eq!(
            answer("json", json!({"encoding": "safejson"}), Reply::json(reply)).await.json(),
            expected
        );
    }
}

#[tokio::test]
async fn a_string_is_wrapped_and_can_be_unwrapped() {
    let (keys, text) = (json!({"encoding": "string"}), "a \"quoted\"\\\n\u{1} línea");

    assert_eq!(
        answer("json", keys.clone(), Reply::body(text)).await.json(),
        json!({"content": text})
    );
    let plain = answer("string", keys, Reply::body(text)).await;
    assert_eq!(
        (plain.text().as_str(), plain.header("content-type")),
        (text, Some("text/plain; charset=utf-8"))
    );
    assert_eq!(answer("string", json!({}), Reply::ok()).await.expect(200).text(), "");
}

#[tokio::test]
async fn a_string_that_is_not_utf8_still_gives_valid_json() {
    let response = answer("json", json!({"encoding": "string"}), Reply::body(&b"a\xffb"[..])).await;

    assert_eq!(response.expect(200).json(), json!({"content": "a\u{fffd}b"}));
}

#[tokio::test]
async fn gzip_is_inflated_before_decoding() {
    let response = answer("json", json!({"group": "g"}), Reply::ok().gzipped()).await;

    assert_eq!(response.json(), json!({"g": {"ok": true}}));
    assert_eq!(response.header("content-encoding"), None);
}

#[tokio::test]
async fn the_root_sets_the_default_output_encoding() {
    let backend = Backend::replying(Reply::body("not JSON").with_status(418));
    let root = json!({"output_encoding": "no-op", "endpoints": [super::route("/e", "/b")]});
    let weir = Gateway::in_front_of(&backend, root).await;

    assert_eq!(weir.get("/e").await.expect(418).text(), "not JSON");
}
