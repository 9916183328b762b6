//! The circuit breaker. Its timing is in whole seconds, so the finer cases are the state machine's unit tests.

use futures_util::future::join_all;
use weir_tests::*;

/// A backend entry whose breaker opens on the second failure in a row, and stays open.
fn guarded(breaker: Value) -> Value {
    let defaults = json!({
        "interval": 600,
        "timeout": 600,
        "max_errors": 1,
        "name": "orders",
        "log_status_change": true,
    });
    json!({"url_pattern": "/b", "extra_config": {"qos/circuit-breaker": merged(defaults, breaker)}})
}

fn endpoint(backend: Value) -> Value {
    json!({"endpoint": "/e", "backend": [backend]})
}

async fn statuses(weir: &Gateway, count: usize) -> Vec<u16> {
    let mut statuses = Vec::new();
    for _ in 0..count {
        statuses.push(weir.get("/e").await.status);
    }
    statuses
}

/// A gateway whose breaker has opened, and whose next request is the probe.
async fn ready_to_probe() -> (Backend, Gateway) {
    let backend = Backend::replying(Reply::status(500));
    let weir = Gateway::with_endpoint(&backend, endpoint(guarded(json!({"timeout": 1})))).await;
    assert_eq!(statuses(&weir, 2).await, [502, 502]);
    tokio::time::sleep(ms(1100)).await;
    (backend, weir)
}

#[tokio::test]
async fn it_opens_on_more_than_max_errors_in_a_row() {
    let backend = Backend::replying(Reply::status(500));
    let weir = Gateway::with_endpoint(&backend, endpoint(guarded(json!({"max_errors": 2})))).await;

    assert_eq!(statuses(&weir, 2).await, [502, 502]);
    backend.on("*", Reply::ok());
    assert_eq!(statuses(&weir, 1).await, [200]);
    backend.on("*", Reply::status(500));
    assert_eq!(statuses(&weir, 5).await, [502, 502, 502, 503, 503]);

    assert_eq!(backend.call_count(), 6);
    weir.logs(&["circuit breaker", "orders", "open"]).await;
}

#[tokio::test]
async fn failures_in_an_earlier_interval_are_forgotten() {
    let backend = Backend::replying(Reply::status(500));
    let weir = Gateway::with_endpoint(&backend, endpoint(guarded(json!({"interval": 1})))).await;

    weir.get("/e").await.expect(502);
    tokio::time::sleep(ms(1100)).await;

    assert_eq!(statuses(&weir, 2).await, [502, 502]);
}

#[tokio::test]
async fn exactly_one_probe_passes_and_its_success_closes() {
    let ((backend, weir), gate) = (ready_to_probe().await, Gate::new());
    backend.on("*", Reply::ok().held_by(&gate));
    let burst: Vec<_> = (0..20).map(|_| tokio::spawn(weir.get("/e").into_future())).collect();

    until("all but the probe are refused", || {
        burst.iter().filter(|request| request.is_finished()).count() == 19
    })
    .await;
    gate.open();

    let mut seen: Vec<_> =
        join_all(burst).await.into_iter().map(|response| response.unwrap().status).collect();
    seen.sort();
    assert_eq!(seen, [[200].as_slice(), &[503; 19]].concat());
    assert_eq!(statuses(&weir, 3).await, [200; 3]);
    weir.logs(&["circuit breaker", "orders", "half-open"]).await;
    weir.logs_times(3, &["circuit breaker", "orders"]).await;
    assert_contains(&weir.log_lines(&["circuit breaker", "orders"])[2], &["closed"]);
}

#[tokio::test]
async fn a_failed_probe_opens_it_again() {
    let (backend, weir) = ready_to_probe().await;

    assert_eq!(statuses(&weir, 2).await, [502, 503]);
    assert_eq!(backend.call_count(), 3);
}

#[tokio::test]
async fn a_cancelled_probe_frees_the_slot() {
    let (backend, weir) = ready_to_probe().await;
    backend.on("*", Reply::never());
    hang_up_on_a_call(&weir, &backend).await;

    backend.on("*", Reply::ok());

    weir.get("/e").await.expect(200);
}

async fn hang_up_on_a_call(weir: &Gateway, backend: &Backend) {
    let (calls, abandoned) = (backend.call_count(), backend.abandoned());
    let mut client = weir.raw().await;
    client.send("GET /e HTTP/1.1\r\nHost: x\r\n\r\n").await;
    backend.receives(calls + 1).await;
    drop(client);
    until("the call is cancelled", || backend.abandoned() > abandoned).await;
}

#[tokio::test]
async fn network_errors_timeouts_and_undecodable_replies_count() {
    let (down, slow, garbled) =
        (Port::reserve(), Backend::replying(Reply::never()), Backend::replying(Reply::body("{")));

    for (host, timeout, failure) in
        [(down.url(), "30s", 502), (slow.url(), "50ms", 504), (garbled.url(), "30s", 502)]
    {
        let root = json!({
            "host": [host],
            "timeout": timeout,
            "endpoints": [endpoint(guarded(json!({})))],
        });

        assert_eq!(statuses(&Gateway::start(root).await, 3).await, [failure, failure, 503]);
    }
}

#[tokio::test]
async fn a_5xx_counts_under_no_op_and_error_details() {
    let backend = Backend::replying(Reply::status(500));
    let no_op = merged(endpoint(guarded(json!({}))), json!({"output_encoding": "no-op"}));
    let mut details = guarded(json!({}));
    details["extra_config"]["backend/http"] = json!({"return_error_details": "b"});

    assert_eq!(statuses(&Gateway::with_endpoint(&backend, no_op).await, 3).await, [500, 500, 503]);
    assert_eq!(
        statuses(&Gateway::with_endpoint(&backend, endpoint(details)).await, 3).await,
        [200, 200, 503]
    );
}

#[tokio::test]
async fn neither_4xx_nor_hang_ups_count() {
    for (compat, refusal) in [(Value::Null, 404), (json!("krakend"), 500)] {
        let backend = Backend::replying(Reply::status(404));
        let weir = Gateway::in_front_of(
            &backend,
            json!({"compat": compat, "endpoints": [endpoint(guarded(json!({})))]}),
        )
        .await;

        assert_eq!(statuses(&weir, 3).await, [refusal; 3]);
        backend.on("*", Reply::never());
        for _ in 0..3 {
            hang_up_on_a_call(&weir, &backend).await;
        }

        backend.on("*", Reply::ok());
        weir.get("/e").await.expect(200);
    }
}

#[tokio::test]
async fn each_backend_entry_has_one_breaker_for_all_its_hosts() {
    let hosts = [(); 2].map(|()| Backend::replying(Reply::status(500)));
    let healthy = Backend::replying(Reply::ok());
    let failing = merged(guarded(json!({})), json!({"host": hosts.each_ref().map(Backend::url)}));
    let weir = Gateway::with_endpoint(
        &healthy,
        json!({"endpoint": "/e", "backend": [failing, guarded(json!({}))]}),
    )
    .await;

    assert_eq!(statuses(&weir, 5).await, [200; 5]);

    assert_eq!(hosts.each_ref().map(Backend::call_count), [1, 1]);
    assert_eq!(healthy.call_count(), 5);
}

#[tokio::test]
async fn the_legacy_spelling_works_and_compat_answers_500() {
    let breaker = json!({
        "interval": 600,
        "timeout": "600",
        "maxErrors": 0,
        "name": "legacy",
        "logStatusChange": true,
    });
    let entry = json!({
        "url_pattern": "/b",
        "extra_config": {"github.com/devopsfaith/krakend-circuitbreaker/gobreaker": breaker},
    });
    let backend = Backend::replying(Reply::status(503));
    let weir = Gateway::in_front_of(
        &backend,
        json!({"compat": "krakend", "endpoints": [endpoint(entry)]}),
    )
    .await;

    assert_eq!(statuses(&weir, 3).await, [500; 3]);

    assert_eq!(backend.call_count(), 1);
    weir.logs(&["circuit breaker", "legacy", "open"]).await;
}

#[tokio::test]
async fn changes_are_logged_only_on_request() {
    let backend = Backend::replying(Reply::status(500));
    let weir =
        Gateway::with_endpoint(&backend, endpoint(guarded(json!({"log_status_change": null}))))
            .await;

    assert_eq!(statuses(&weir, 3).await, [502, 502, 503]);

    weir.logs(&["/e", "503"]).await;
    assert_eq!(weir.log_lines(&["circuit breaker", "orders"]), [""; 0]);
}

#[tokio::test]
async fn a_timeout_counts_only_if_the_client_had_sent_its_body() {
    let backend = Backend::replying(Reply::never());
    let keys = json!({"method": "POST", "timeout": "300ms"});
    let entry = guarded(json!({"max_errors": 0}));
    let weir = Gateway::with_endpoint(&backend, merged(endpoint(entry), keys)).await;
    let head = "POST /e HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n";

    for (ending, status) in [("", "504"), ("0\r\n\r\n", "504"), ("0\r\n\r\n", "503")] {
        let mut client = weir.raw().await;
        client.send(format!("{head}4\r\nhalf\r\n{ending}")).await;
        assert_contains(&client.read_head().await.unwrap(), &[&format!("HTTP/1.1 {status}")]);
    }
}
