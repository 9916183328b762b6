//! `proxy.flatmap_filter`.

use super::*;

/// Each step is written as its type and its paths, with spaces between.
fn flatmap(steps: &[&str]) -> Value {
    let step = |step: &&str| {
        let mut words = step.split(' ');
        json!({"type": words.next(), "args": words.collect::<Vec<_>>()})
    };
    extra("proxy", json!({"flatmap_filter": steps.iter().map(step).collect::<Value>()}))
}

#[tokio::test]
async fn steps_delete_move_and_append() {
    let reply = json!({"a": [{"x": 1, "y": 2}, {"x": 3}, 4], "b": {"c": [5], "e": {}}});
    let changed = |changes| merged(reply.clone(), changes);
    let cases: [(&[&str], Value); 14] = [
        (&["del a.*.x b"], json!({"a": [{"y": 2}, null, 4]})),
        (&["del a.0", "del a.1"], changed(json!({"a": [4]}))),
        (&["del a.* b.*.*"], json!({"a": null, "b": {"c": null, "e": {}}})),
        (&["del *"], json!({})),
        (&["del missing.x a.2.x", "move missing b", "append b a"], reply.clone()),
        (&["move a.*.x a.*.y"], changed(json!({"a": [{"y": 1}, {"y": 3}, 4]}))),
        (&["move b.c ignored.d"], changed(json!({"b": {"d": [5], "e": {}}}))),
        (&["move a.*.y a.*.in.z"], changed(json!({"a": [{"x": 1, "in": {"z": 2}}, {"x": 3}, 4]}))),
        (&["move b b.b"], changed(json!({"b": {"b": {"c": [5], "e": {}}}}))),
        (&["move b.c top"], changed(json!({"b": {"e": {}}, "top": [5]}))),
        (&["move a b.e"], json!({"b": {"c": [5], "e": reply["a"]}})),
        (
            &["move a.*.x a.*.p.q.r", "move a.*.p.q.r a.*.z", "del a.*.p b"],
            json!({"a": [{"y": 2, "z": 1}, {"z": 3}, 4]}),
        ),
        (&["append b.c a", "del a.0 a.1"], json!({"a": [4, 5], "b": {"e": {}}})),
        (
            &["append a b.c", "del b.c.1.x b.c.2", "move b.c all", "del b"],
            json!({"all": [5, {"y": 2}, 4]}),
        ),
    ];
    let at = |(index, (steps, _)): (usize, &(&[&str], Value))| {
        endpoint(json!({"endpoint": format!("/{index}")}), flatmap(steps))
    };
    let endpoints: Vec<_> = cases.iter().enumerate().map(at).collect();
    let backend = Backend::replying(Reply::json(reply.clone()));
    let weir = Gateway::in_front_of(&backend, json!({"endpoints": endpoints})).await;

    for (index, (steps, expected)) in cases.iter().enumerate() {
        assert_eq!(weir.get(&format!("/{index}")).await.expect(200).json(), *expected, "{steps:?}");
    }
}

#[tokio::test]
async fn a_backends_other_shaping_still_applies() {
    let reply = r#"{"page": {"list": [{"p\u0077": 1, "cost": 2, "id": 1.50}], "other": 1}}"#;
    let backend = Backend::replying(Reply::json_text(reply));
    for filter in
        [json!({"deny": ["list.cost", "other"]}), json!({"allow": ["list.id", "list.pw"]})]
    {
        let keys = json!({"target": "page", "mapping": {"list": "items"}, "group": "g"});
        let keys = merged(
            merged(keys, filter),
            flatmap(&["del list.*.pw", "move list.*.cost list.*.price"]),
        );
        let weir = Gateway::with_endpoint(&backend, endpoint(json!({}), keys)).await;

        assert_eq!(weir.get("/e").await.text(), r#"{"g":{"items":[{"id":1.50}]}}"#);
    }
}

#[tokio::test]
async fn an_endpoints_filter_runs_on_lone_merged_and_partial_replies() {
    let backend = Backend::start();
    backend
        .on("/b", Reply::json(json!({"one": [1], "pw": 1})))
        .on("/c", Reply::json(json!({"two": [2]})));
    let filter = flatmap(&["del pw", "append two one"]);
    for (paths, expected) in
        [(&["/b"][..], json!([1])), (&["/b", "/c"], json!([1, 2])), (&["/b", "/gone"], json!([1]))]
    {
        let calls: Vec<_> = paths.iter().map(|path| json!({"url_pattern": path})).collect();
        let keys = merged(json!({"endpoint": "/e", "backend": calls}), filter.clone());
        let weir = Gateway::with_endpoint(&backend, keys).await;

        assert_eq!(weir.get("/e").await.expect(200).json(), json!({"one": expected}));
    }
}

#[tokio::test]
async fn a_step_that_would_do_nothing_stops_the_start() {
    for (step, reason) in [
        ("dell a", "did you mean `del`?"),
        ("del", "needs a path"),
        ("move a", "needs two paths"),
        ("move a.* b", "cannot end in `*`"),
        ("append a a", "another array"),
    ] {
        checked(endpoint(json!({}), flatmap(&[step])))
            .await
            .expect_failure(&["flatmap_filter[0]", reason]);
    }
    let filter = flatmap(&["del pw"]);
    for (keys, backend_keys) in [(filter.clone(), json!({})), (json!({}), filter)] {
        checked(endpoint(no_op(keys), backend_keys))
            .await
            .expect_failure(&["every field would pass"]);
    }
}
