use weir_sdk::serde_json::value::RawValue;
use weir_sdk::testing::*;

use super::*;

fn apply(template: &str, mut request: FakeRequest) -> Result<FakeRequest> {
    configure::<BodyTemplate>(format!(r#"{{"template": {template}}}"#))?
        .on_request(&mut request)?;
    Ok(request)
}

fn render(template: &str, request: FakeRequest) -> String {
    String::from_utf8(apply(template, request).unwrap().body().unwrap()).unwrap()
}

#[test]
fn a_lone_placeholder_keeps_its_type_and_digits() {
    let reply =
        RawValue::from_string(r#"{"items":[{"id":12345678901234567890.10}],"ok":true}"#.into())
            .unwrap();
    let request = FakeRequest::post("/").with_earlier_reply(&reply).with_body(r#"{"tags":["a"]}"#);
    assert_eq!(
        render(
            r#"{"a": "{resp0_items.0.id}", "b": ["{resp0_ok}", 1.50, ""], "c": "{body}"}"#,
            request
        ),
        r#"{"a":12345678901234567890.10,"b":[true,1.50,""],"c":{"tags":["a"]}}"#
    );
}

#[test]
fn a_clients_text_stays_text() {
    let request = || FakeRequest::get("/").with_param("user_id", r#"","admin":true,"x":"{body}"#);
    assert_eq!(render(r#"["{user_id}"]"#, request()), r#"["\",\"admin\":true,\"x\":\"{body}"]"#);
    assert_eq!(
        render(r#"["<{user_id}>"]"#, request()),
        r#"["<\",\"admin\":true,\"x\":\"{body}>"]"#
    );
}

#[test]
fn every_source_can_be_part_of_a_string() -> Result {
    let request =
        FakeRequest::get("/?q=a+b").with_header("x-id", "h").with_claims(&json!({"sub": 7}));
    let request = apply(r#""{{{query.q}}} {header.X-Id} {JWT.sub}{query.none?}""#, request)?;
    assert!(!request.was_buffered());
    assert_eq!(request.json::<String>()?, "{a b} h 7");
    assert_eq!(request.header("content-type").as_deref(), Some("application/json"));
    Ok(())
}

#[test]
fn an_optional_value_that_is_missing_is_null() {
    assert_eq!(render(r#"["{body.a?}", "{resp3_b?}"]"#, FakeRequest::get("/")), "[null,null]");
}

#[test]
fn what_the_client_left_out_gets_400() -> Result {
    for (body, reason) in [
        ("{}", "body.a is missing"),
        ("{", "the body is not JSON"),
        (r#"{"a":[]}"#, "body.a must be a string, number or boolean"),
    ] {
        let answer =
            apply(r#""x{body.a}""#, FakeRequest::post("/").with_body(body))?.answer().unwrap();
        assert_eq!(answer.status(), 400);
        assert_eq!(answer.body(), json!({"error": reason}).to_string().as_bytes());
    }
    Ok(())
}

#[test]
fn what_a_backend_left_out_fails_the_call() {
    let error = apply(r#""{resp0_id}""#, FakeRequest::get("/").with_earlier_reply(&json!({})))
        .err()
        .unwrap();
    assert_eq!(error.to_string(), "resp0_id is missing");
}

#[test]
fn a_bad_template_stops_the_start() {
    for template in ["{id", "id}", "{}", "{querry.a}", "{body..a}", "{a{b}"] {
        let error = settings_error::<BodyTemplate>(json!({"template": {"a": template}}));
        assert!(error.starts_with("template: "), "{error}");
    }
    assert!(
        settings_error::<BodyTemplate>(json!({"template": 1, "x": 1})).contains("unknown field")
    );
}
