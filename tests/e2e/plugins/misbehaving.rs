//! A misbehaving plugin fails only its own call.

use futures_util::future::join_all;
use weir_tests::*;

use super::{attach, declare};
use crate::proxy::{pass_through, posted, route};

/// One worker thread. The plugin, named `culprit`, misbehaves on `POST /request?now` and `POST /response?now`.
async fn gateway(backend: &Backend, settings: Value, declaration: Value) -> Gateway {
    let endpoint = |hook: &str| {
        let settings = merged(settings.clone(), json!({"hook": hook, "when": "now"}));
        attach(
            posted(pass_through(&format!("/{hook}"), "/b")),
            json!([{"name": "culprit", "config": settings}]),
        )
    };
    let plugins = json!({
        "culprit": merged(declare("misbehave", merged(settings.clone(), json!({
            "when": "now",
        }))), declaration),
    });
    let endpoints = [endpoint("request"), endpoint("response"), route("/other", "/b")];
    Gateway::in_front_of(backend, json!({"workers": 1, "plugins": plugins, "endpoints": endpoints}))
        .await
}

/// Both hooks answer 500 and log the cause, and then the same plugin serves a harmless call.
async fn assert_contained(settings: Value, declaration: Value, cause: &str) {
    let backend = Backend::replying(Reply::ok());
    let weir = gateway(&backend, settings, declaration).await;

    for (failures, hook) in [(1, "/request"), (2, "/response")] {
        let response = weir.post(&format!("{hook}?now")).await.expect(500);

        assert_lacks(
            &format!("{response:?}"),
            &["on purpose", "x-injected", "x-opened", "x-half-made", "\\\"ok"],
        );
        weir.logs_times(failures, &["culprit", cause]).await;
        assert_eq!(weir.post(hook).await.expect(200).json(), json!({"ok": true}));
    }
    assert_eq!(backend.call_count(), 3, "a failed request hook lets nothing through");
}

#[tokio::test]
async fn a_loop_meets_the_default_cpu_limit() {
    assert_contained(json!({"does": "loop"}), json!({"limits": {"timeout": "20s"}}), "cpu").await;
}

#[tokio::test]
async fn a_sleep_meets_the_default_timeout() {
    assert_contained(json!({"does": "sleep"}), json!({"limits": null}), "timeout").await;
}

#[tokio::test]
async fn hoarding_meets_the_default_memory_limit() {
    assert_contained(json!({"does": "exhaust-memory"}), json!({}), "memory").await;
}

#[tokio::test]
async fn a_panic_is_logged_with_its_message() {
    assert_contained(json!({"does": "edit-then-panic"}), json!({}), "misbehaving on purpose").await;
}

#[tokio::test]
async fn a_returned_error_is_logged() {
    assert_contained(json!({"does": "error"}), json!({}), "misbehaving on purpose").await;
}

#[tokio::test]
async fn a_header_cannot_be_split() {
    assert_contained(json!({"does": "split-header"}), json!({}), "header").await;
}

#[tokio::test]
async fn no_file_can_be_opened() {
    let backend = Backend::replying(Reply::ok());
    let weir = gateway(&backend, json!({"does": "open-file"}), json!({})).await;
    weir.setup().write("Cargo.toml", "the file that the plugin tries");

    weir.post("/request?now").await.expect(500);

    weir.logs(&["culprit"]).await;
    assert_eq!(backend.call_count(), 0);
}

#[tokio::test]
async fn a_host_outside_allow_hosts_is_never_reached() {
    let (allowed, mock) = (Backend::start(), Backend::start());

    for allow_hosts in [Value::Null, json!([allowed.url()])] {
        assert_contained(
            json!({"does": "call", "url": mock.url()}),
            json!({"allow_hosts": allow_hosts}),
            "allow_hosts",
        )
        .await;
    }

    assert_eq!(mock.connections(), 0);
}

#[tokio::test]
async fn a_call_cannot_be_moved_to_another_host() {
    let backend = Backend::replying(Reply::ok());
    let weir = gateway(&backend, json!({"does": "move-host"}), json!({})).await;

    weir.post("/request?now").await.expect(500);

    weir.logs(&["culprit", "path"]).await;
    assert_eq!(backend.call_count(), 0);
}

#[tokio::test]
async fn one_worker_keeps_answering_while_plugins_loop_sleep_or_wait() {
    let silent = Backend::replying(Reply::never());
    for does in ["loop", "sleep", "call"] {
        let backend = Backend::replying(Reply::ok());
        let declaration =
            json!({"limits": {"cpu": "1h", "timeout": "1h"}, "allow_hosts": [silent.url()]});
        let weir = gateway(&backend, json!({"does": does, "url": silent.url()}), declaration).await;
        let stuck = [(); 2].map(|()| tokio::spawn(weir.post("/response?now").attempt()));
        backend.receives(2).await;

        for _ in 0..3 {
            weir.get("/other").await.expect(200);
            weir.post("/response").await.expect(200);
        }

        assert!(stuck.iter().all(|request| !request.is_finished()), "{does}");
    }
}

#[tokio::test]
async fn trapped_instances_are_given_back() {
    let backend = Backend::replying(Reply::ok());
    let weir = gateway(&backend, json!({"does": "panic"}), json!({})).await;

    for _ in 0..10 {
        let responses = join_all((0..20).map(|_| weir.post("/request?now").into_future())).await;
        assert!(responses.iter().all(|response| response.status == 500));
    }

    weir.post("/request").await.expect(200);
}

#[tokio::test]
async fn skip_goes_on_with_the_half_made_edits_undone() {
    let backend = Backend::replying(Reply::body("reply"));
    let weir =
        gateway(&backend, json!({"does": "edit-then-panic"}), json!({"on_error": "skip"})).await;

    for (failures, target) in [(1, "/request?now"), (2, "/response?now")] {
        let response = weir.post(target).body("request").await.expect(200);

        for (message, text) in
            [(&backend.last_call().message, "request"), (&response.message, "reply")]
        {
            assert_eq!(
                (message.text().as_str(), message.header("x-half-made")),
                (text, None),
                "{target}"
            );
        }
        weir.logs_times(failures, &["culprit", "misbehaving on purpose"]).await;
    }
}

#[tokio::test]
async fn skip_covers_limits_too() {
    let backend = Backend::replying(Reply::ok());
    let weir = gateway(
        &backend,
        json!({"does": "loop"}),
        json!({"on_error": "skip", "limits": {"cpu": "20ms"}}),
    )
    .await;

    assert_eq!(weir.post("/request?now").await.expect(200).json(), json!({"ok": true}));
}

#[tokio::test]
async fn a_failure_on_one_backend_leaves_a_partial_reply() {
    let backend = Backend::replying(Reply::ok());
    let backends = [
        attach(json!({"url_pattern": "/a", "group": "a"}), json!(["culprit"])),
        json!({"url_pattern": "/b"}),
    ];
    let plugins =
        json!({"culprit": declare("misbehave", json!({"does": "panic", "hook": "response"}))});
    let weir = Gateway::in_front_of(
        &backend,
        json!({"plugins": plugins, "endpoints": [{"endpoint": "/e", "backend": backends}]}),
    )
    .await;

    let response = weir.get("/e").await.expect(200);

    assert_eq!((response.json(), response.completed()), (json!({"ok": true}), false));
}
