//! `target`, `allow`, `deny`, `mapping` and `group`.

use weir_tests::*;

async fn shaped(keys: Value, reply: impl ToString) -> Response {
    let backend = Backend::replying(Reply::json_text(reply.to_string()));
    let endpoint =
        json!({"endpoint": "/e", "backend": [merged(json!({"url_pattern": "/b"}), keys)]});
    Gateway::with_endpoint(&backend, endpoint).await.get("/e").await.expect(200)
}

#[tokio::test]
async fn the_order_is_target_filter_mapping_group() {
    let keys = json!({
        "target": "page.item",
        "deny": ["cost"],
        "mapping": {"price": "cost"},
        "group": "item",
    });

    let response =
        shaped(keys, json!({"page": {"item": {"price": 5, "cost": 3}}, "other": 1})).await;

    assert_eq!(response.json(), json!({"item": {"cost": 5}}));
}

#[tokio::test]
async fn a_target_that_is_no_object_gives_nothing() {
    for target in ["missing", "list", "number", "number.deeper"] {
        let response = shaped(
            json!({"target": target, "group": "g"}),
            json!({"list": [{"a": 1}], "number": 1}),
        )
        .await;

        assert_eq!(response.json(), json!({"g": {}}), "{target}");
    }
}

#[tokio::test]
async fn allow_keeps_only_its_paths_and_drops_emptied_parents() {
    let reply =
        json!({"a": {"b": {"c": 1}, "x": 2}, "A": 3, "empty": {"x": 4}, "scalar": 5, "null": null});

    let response = shaped(json!({"allow": ["a.b", "empty.y", "scalar.y", "null"]}), reply).await;

    assert_eq!(response.json(), json!({"a": {"b": {"c": 1}}, "null": null}));
}

#[tokio::test]
async fn allow_and_deny_reach_into_arrays() {
    let reply =
        json!({"teams": [{"users": [{"id": 1, "pin": 2}]}, {"users": [[{"id": 3, "pin": 4}]]}]});
    let expected = json!({"teams": [{"users": [{"id": 1}]}, {"users": [[{"id": 3}]]}]});

    assert_eq!(shaped(json!({"allow": ["teams.users.id"]}), &reply).await.json(), expected);
    assert_eq!(shaped(json!({"deny": ["teams.users.pin"]}), &reply).await.json(), expected);
}

#[tokio::test]
async fn filters_see_escaped_and_repeated_keys() {
    let reply = r#"{"p\u0069n":"leak","u":{"pin":"leak","id":1,"pin":"leak"},
        "\u0075":{"\u0070in":"leak","id":1},"pin":"leak"}"#;

    for keys in [json!({"deny": ["pin", "u.pin"]}), json!({"allow": ["u.id"]})] {
        let response = shaped(keys, reply).await;

        assert_eq!(response.json(), json!({"u": {"id": 1}}));
        assert_lacks(&response.text(), &["leak"]);
    }
}

#[tokio::test]
async fn filters_apply_to_collections() {
    let keys = json!({
        "is_collection": true,
        "deny": ["collection.pin"],
        "mapping": {"collection": "users"},
    });

    let response = shaped(keys, json!([{"id": 1, "pin": 2}, 3, null])).await;

    assert_eq!(response.json(), json!({"users": [{"id": 1}, 3, null]}));
}

#[tokio::test]
async fn filters_apply_to_partial_replies() {
    let backend = Backend::replying(Reply::status(500));
    backend.on("/a", Reply::json(json!({"id": 1, "pin": 2})));
    let endpoint = json!({
        "endpoint": "/e",
        "backend": [{"url_pattern": "/a", "deny": ["pin"]}, {"url_pattern": "/b"}],
    });
    let weir = Gateway::with_endpoint(&backend, endpoint).await;

    assert_eq!(weir.get("/e").await.json(), json!({"id": 1}));
}

#[tokio::test]
async fn mapping_overwrites_and_new_names_stay_text() {
    let keys =
        json!({"mapping": {"a": "b", "c": "say \"hi\"", "absent": "d"}, "group": "back\\slash"});

    let response = shaped(keys, json!({"a": "new", "b": "old", "c": 3})).await;

    assert_eq!(response.json(), json!({"back\\slash": {"b": "new", "say \"hi\"": 3}}));
    assert_lacks(&response.text(), &["old"]);
}

#[tokio::test]
async fn whitespace_and_awkward_strings_survive() {
    let reply = " {\r\n\t\"a\" : \"},\\\"pin\\\":\\\\\" , \"pin\" : [ 1 , { } ] , \
        \"\" : \"\\ud83d\\ude00 é\" } \n";

    let response = shaped(json!({"deny": ["pin"]}), reply).await;

    assert_eq!(response.json(), json!({"a": "},\"pin\":\\", "": "😀 é"}));
}
