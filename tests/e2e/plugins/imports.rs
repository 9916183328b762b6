//! What the host offers a plugin: log, store, context, outbound HTTP and WASI.

use futures_util::future::join_all;
use weir_tests::*;

use super::{attach, config, declare, probed, probing};
use crate::proxy::route;

/// A gateway with a route for each list of steps, and two plugins: `/one/NAME` and `/two/NAME`.
async fn with_routes(routes: Value) -> (Backend, Gateway) {
    let endpoint = |plugin: &str, name: &str, steps: &Value| {
        attach(
            route(&format!("/{plugin}/{name}"), "/b"),
            json!([{"name": plugin, "config": {"request": steps}}]),
        )
    };
    let routes = routes.as_object().unwrap().iter();
    let endpoints: Vec<_> = routes
        .flat_map(|(name, steps)| ["one", "two"].map(|plugin| endpoint(plugin, name, steps)))
        .collect();
    let plugins = json!({"one": declare("probe", json!({})), "two": declare("probe", json!({}))});
    let backend = Backend::replying(Reply::ok());
    let weir =
        Gateway::in_front_of(&backend, json!({"plugins": plugins, "endpoints": endpoints})).await;
    (backend, weir)
}

#[tokio::test]
async fn log_lines_and_stdout_carry_the_plugins_name_and_stay_one_line() {
    let steps = json!([
        ["log", "warn", "careful\nforged"],
        ["log", "debug", "hidden"],
        ["print", "printed"]
    ]);
    let backend = Backend::replying(Reply::ok());
    let weir = probing(&backend, json!({"request": steps})).await;

    weir.get("/e").await.expect(200);

    weir.logs(&["WARN", "subject", "careful", "forged"]).await;
    weir.logs(&["subject", "printed"]).await;
    assert_lacks(&weir.log(), &["hidden"]);
}

#[tokio::test]
async fn the_store_sets_swaps_counts_and_deletes() {
    let (steps, expected): (Vec<_>, Vec<_>) = [
        (json!(["get", "k"]), json!(null)),
        (json!(["compare-and-swap", "k", null, "a"]), json!(true)),
        (json!(["compare-and-swap", "k", null, "b"]), json!(false)),
        (json!(["compare-and-swap", "k", "a", "c"]), json!(true)),
        (json!(["get", "k"]), json!("c")),
        (json!(["increment", "k", 1]), json!({"error": "Invalid"})),
        (json!(["set", "k", "40"]), json!(null)),
        (json!(["increment", "k", 2]), json!(42)),
        (json!(["increment", "k", i64::MAX]), json!({"error": "Invalid"})),
        (json!(["delete", "k"]), json!(null)),
        (json!(["increment", "k", -1]), json!(-1)),
    ]
    .into_iter()
    .unzip();
    let (_backend, weir) = with_routes(json!({"all": steps})).await;

    assert_eq!(probed(&weir.get("/one/all").await), json!(expected));
}

#[tokio::test]
async fn a_store_belongs_to_one_plugin_wherever_it_is_attached() {
    let (_backend, weir) =
        with_routes(json!({"count": [["increment", "n", 1]], "read": [["get", "n"]]})).await;

    join_all((0..30).map(|_| weir.get("/one/count").into_future())).await;

    assert_eq!(probed(&weir.get("/one/read").await), json!(["30"]));
    assert_eq!(probed(&weir.get("/two/read").await), json!([null]));
}

#[tokio::test]
async fn stored_values_expire() {
    let write = json!([
        ["set", "brief", "v", 50],
        ["increment", "count", 1, 50],
        ["set", "lasting", "v", 600_000]
    ]);
    let read = json!([["get", "brief"], ["get", "count"], ["get", "lasting"]]);
    let (_backend, weir) = with_routes(json!({"write": write, "read": read})).await;

    weir.get("/one/write").await;
    tokio::time::sleep(ms(100)).await;

    assert_eq!(probed(&weir.get("/one/read").await), json!([null, null, "v"]));
}

#[tokio::test]
async fn the_context_is_shared_by_plugins_and_lives_for_one_request() {
    let plugins = json!({
        "writer": declare("probe", json!({
            "request": [["context-get", "k"], ["context-set", "k", "v"]],
            "response": [["context-get", "k"]],
        })),
        "reader": declare("probe", json!({"request": [["context-get", "k"]]})),
    });
    let backend = Backend::replying(Reply::ok());
    let endpoint = attach(route("/e", "/b"), json!(["writer", "reader"]));
    let weir =
        Gateway::in_front_of(&backend, json!({"plugins": plugins, "endpoints": [endpoint]})).await;

    for _ in 0..2 {
        assert_eq!(probed(&weir.get("/e").await), json!([null, null, "v", "v"]));
    }
}

async fn calling(allowed: &[String], steps: Value) -> Value {
    let probe =
        merged(declare("probe", json!({"request": steps})), json!({"allow_hosts": allowed}));
    let backend = Backend::replying(Reply::ok());
    probed(
        &Gateway::in_front_of(&backend, config(probe, route("/e", "/b")))
            .await
            .get("/e")
            .await
            .expect(200),
    )
}

#[tokio::test]
async fn an_allowed_host_can_be_called() {
    let service = Backend::replying(Reply::body("pong").with_status(202).gzipped());

    let results = calling(
        &[service.url()],
        json!([["call", "POST", format!("{}/ping?a=1", service.url()), "ping"]]),
    )
    .await;

    assert_eq!((&results[0]["status"], &results[0]["body"]), (&json!(202), &json!("pong")));
    let call = service.last_call();
    assert_eq!(
        (call.line().as_str(), call.text().as_str(), call.header("x-from")),
        ("POST /ping?a=1", "ping", Some("probe"))
    );
}

#[tokio::test]
async fn only_the_exact_origin_is_allowed_and_redirects_are_not_followed() {
    let other = Backend::replying(Reply::ok());
    let service = Backend::replying(Reply::status(302).header("location", &other.url()));
    let urls = [
        service.url(),
        other.url(),
        format!("https://{}", service.address()),
        format!("{}@{}/", service.url(), other.address()),
    ];

    let results =
        calling(&[service.url()], json!(urls.map(|url| json!(["call", "GET", url])))).await;

    assert_eq!(results[0]["status"], 302);
    assert_eq!([&results[1]["error"], &results[2]["error"]], ["Denied"; 2]);
    assert!(results[3]["error"].is_string());
    assert_eq!((service.connections(), other.connections()), (1, 0));
}

#[tokio::test]
async fn a_failed_call_is_the_plugins_to_handle() {
    let (down, slow) = (Port::reserve(), Backend::replying(Reply::never()));

    let results = calling(
        &[down.url(), slow.url()],
        json!([["call", "GET", down.url()], ["call", "GET", slow.url(), "", 50]]),
    )
    .await;

    assert_eq!(results, json!([{"error": "Unavailable"}, {"error": "Limit"}]));
}

#[tokio::test]
async fn wasi_gives_the_time_and_no_environment() {
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let before = now();

    let results = calling(&[], json!(["now", "environment"])).await;

    assert!((before..=now()).contains(&results[0].as_u64().unwrap()));
    assert_eq!(results[1], 0);
}
