//! An endpoint's figures.

use super::*;

/// What Prometheus sees after one message in, one out to two clients, and one dropped.
async fn after_traffic(settings: Value) -> String {
    let exporter = json!({"name": "local", "listen_ip": "127.0.0.1", "port": 0});
    let telemetry = json!({"telemetry/opentelemetry": {"exporters": {"prometheus": [exporter]}}});
    let chat = Chat::adjusted(settings, |it| merged(it, json!({"extra_config": telemetry}))).await;
    let (mut ana, _) = chat.join("/ws/a").await;
    let (mut bo, _) = chat.join("/ws/b").await;
    ana.send("in").await;
    chat.backend.next().await;
    chat.backend.send_raw(r#"{"url": 1}"#);
    chat.reaches([&mut ana, &mut bo]).await;
    // The backend's messages are handled in order, so the others are counted by now.
    chat.backend.send_raw(r#"{"url": 2}"#);
    chat.weir.logs_times(2, &["malformed"]).await;

    let line = chat.weir.logs(&["metrics", "127.0.0.1:"]).await;
    let digits = line.rsplit("127.0.0.1:").next().unwrap().split(|it: char| !it.is_ascii_digit());
    let address = format!("127.0.0.1:{}", digits.take(1).collect::<String>());
    Client::new(address.parse().unwrap()).get("/metrics").await.expect(200).text()
}

#[tokio::test]
async fn traffic_is_counted_unless_disable_otel_metrics_is_set() {
    let series = [
        r#"weir_websocket_clients{endpoint="/ws/{room}"} 2"#,
        r#"weir_websocket_messages_total{endpoint="/ws/{room}",direction="in"} 1"#,
        r#"weir_websocket_messages_total{endpoint="/ws/{room}",direction="out"} 2"#,
        r#"weir_websocket_dropped_total{endpoint="/ws/{room}"} 2"#,
    ];
    assert_contains(&after_traffic(json!({})).await, &series);

    let disabled = after_traffic(json!({"disable_otel_metrics": true})).await;
    assert_lacks(&disabled, &["weir_websocket_clients", "weir_websocket_messages"]);
}
