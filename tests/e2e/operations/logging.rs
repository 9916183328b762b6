//! `telemetry/logging`, and a log that is read slowly.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::UnixDatagram;

use super::*;

const LOGGING: &str = "telemetry/logging";

/// A config that logs one warning at its start.
fn warning(namespace: &str, settings: Value) -> Value {
    with_namespace(json!({"odd": 1}), namespace, settings)
}

/// All that a gateway logs in a life of one request.
async fn whole_log(setup: Setup) -> String {
    let weir = setup.start().await;
    weir.get("/nowhere").await.expect(404);
    weir.signal("TERM");
    weir.exited().await.expect_success().stdout
}

/// The line with these words, its digits as `0`.
fn shape_of(log: &str, words: &str) -> String {
    let line = log.lines().find(|line| line.contains(words)).unwrap_or_else(|| panic!("{log}"));
    line.replace(|letter: char| letter.is_ascii_digit(), "0")
}

#[tokio::test]
async fn the_default_line_is_krakends_with_no_colour_under_either_spelling() {
    for namespace in [LOGGING, "github_com/devopsfaith/krakend-gologging"] {
        let settings =
            json!({"level": "INFO", "prefix": "[SHOP]", "stdout": true, "syslog": false});
        let log = whole_log(Setup::new(warning(namespace, settings))).await;
        let expected = "[SHOP] 0000/00/00 - 00:00:00.000 ▶ INFO shutting down";
        assert_eq!(shape_of(&log, "shutting down"), expected);
    }
}

#[tokio::test]
async fn the_level_hides_neither_the_address_nor_the_access_log() {
    for (settings, shown, hidden) in [
        (json!({"level": "warning"}), &["WARNING", "odd"][..], &["shutting down"][..]),
        (json!({"level": "CRITICAL"}), &[], &["odd", "shutting down"]),
        (json!({"level": "DEBUG", "stdout": false}), &[], &["odd", "shutting down"]),
    ] {
        let log = whole_log(Setup::new(warning(LOGGING, settings))).await;
        assert_contains(&log, &[shown, &["listening on 127.0.0.1:", "/nowhere"]].concat());
        assert_lacks(&log, hidden);
    }
}

#[tokio::test]
async fn a_reload_changes_the_level_both_ways() {
    let backend = Backend::replying(Reply::status(404));
    let at = |level| with_namespace(calling(&backend, "/b"), LOGGING, json!({"level": level}));
    let weir = Gateway::start(at("INFO")).await;

    for level in ["DEBUG", "INFO", "INFO"] {
        weir.get("/e").await;
        reload(&weir, at(level)).await;
    }

    assert_eq!(weir.log_lines(&["DEBUG", "the backend answered 404"]).len(), 1);
}

#[tokio::test]
async fn in_json_every_line_is_an_object_and_outside_text_stays_a_value() {
    let steps = json!({"request": [["log", "warn", "\"}\n{\"level\":\\"]]});
    for (namespace, settings) in [
        (LOGGING, json!({"format": "logstash"})),
        (LOGGING, json!({"format": "json"})),
        ("telemetry/logstash", json!({"enabled": true})),
    ] {
        let backend = Backend::replying(Reply::ok());
        let config = with_plugin(calling(&backend, "/b"), "probe", steps.clone());
        let weir = Gateway::start(with_namespace(config, namespace, settings)).await;

        let response = weir.get("/e").await.expect(200);

        let access: Value = serde_json::from_str(&weir.logs(&["\"/e\""]).await).unwrap();
        assert_eq!((&access["status"], &access["level"]), (&json!(200), &json!("INFO")));
        assert_eq!(access["request_id"], response.header("x-request-id").unwrap());
        let lines =
            weir.log_lines(&[]).into_iter().map(|it| serde_json::from_str::<Value>(&it).unwrap());
        let of_plugin: Vec<_> = lines.filter(|line| line["plugin"] == "subject").collect();
        assert_eq!(of_plugin[0]["message"], r#""}\n{"level":\"#);
        assert_eq!(of_plugin[0]["request_id"], access["request_id"]);
    }
}

#[tokio::test]
async fn a_custom_format_is_followed() {
    let format =
        "%{color}%{time:15:04} %{module}/%{level:.4s}%{color:reset} %{shortfunc}| %{message}";
    let settings = json!({"prefix": "shop", "format": "custom", "custom_format": format});

    let log = whole_log(Setup::new(warning(LOGGING, settings))).await;

    assert_contains(&shape_of(&log, "odd"), &["00:00 shop/WARN | weir.json"]);
    assert_contains(&log, &["%{shortfunc} is left empty"]);
}

#[tokio::test]
async fn keys_that_cannot_work_warn() {
    for (settings, warning) in [
        (json!({"custom_format": "%{message}"}), "`format` is not"),
        (json!({"format": "custom"}), "`custom_format` is missing"),
        (json!({"format": "custom", "custom_format": "%{level}"}), "no %{message}"),
        (json!({"level": "LOUD"}), "so it means INFO"),
        (json!({"stdout": false}), "both off"),
    ] {
        let setup = Setup::new(with_namespace(json!({}), LOGGING, settings));
        setup.check(&[]).await.expect_success();
        setup.check(&["--strict"]).await.expect_failure(&[warning]);
    }
}

#[tokio::test]
async fn syslog_gets_lines_with_their_priority_and_stdout_does_while_it_is_away() {
    let settings =
        json!({"syslog": true, "syslog_facility": "local5", "syslog_socket": "log.sock"});
    let setup = Setup::new(warning(LOGGING, settings));
    let syslog = UnixDatagram::bind(setup.path("log.sock")).unwrap();
    let weir = setup.start().await;

    let mut datagram = Vec::with_capacity(4096);
    within("a datagram", syslog.recv_buf(&mut datagram)).await.unwrap();
    assert_contains(&String::from_utf8_lossy(&datagram), &["<172>weir[", "WARNING", "odd"]);
    assert_lacks(&weir.log(), &["odd"]);

    drop(syslog);
    weir.signal("TERM");
    assert_contains(&weir.exited().await.stdout, &["syslog at log.sock", "shutting down"]);
}

#[tokio::test]
async fn dependencies_stay_out_of_the_debug_log() {
    let (backend, chat, queue) = (Backend::start_h2c(), Multiplexed::start(), Queue::new().await);
    let mut config = with_socket_and_agent(&backend, chat.url(), &queue);
    config["host"] = json!([format!("h2c://{}", backend.address())]);
    let weir = Setup::new(config).arg("-d").start().await;

    queue.publish(["one"]).await;
    backend.receives(1).await;
    weir.signal("TERM");

    let log = weir.exited().await.stdout;
    assert!(log.lines().count() < 20, "{log}");
    assert_lacks(&log, &["frame", "PLAIN", "guest:guest"]);
}

#[tokio::test]
async fn a_reader_that_stalls_costs_lines_and_no_requests() {
    let setup = Setup::new(json!({"workers": 1}));
    let mut command = tokio::process::Command::from(setup.command());
    command.args(["run", "-c", "weir.json"]).stdout(Stdio::piped()).kill_on_drop(true);
    let mut weir = command.spawn().unwrap();
    let mut lines = BufReader::new(weir.stdout.take().unwrap()).lines();
    let mut next = async || within("a line", lines.next_line()).await.unwrap().unwrap();
    let client = Client::new(next().await.rsplit(' ').next().unwrap().parse().unwrap());

    // More than the pipe, the batch in hand and the buffer hold together.
    for _ in 0..150 {
        client.get(&format!("/{}", "x".repeat(50_000))).await.expect(404);
    }

    let (mut written, mut dropped) = (0, 0);
    while written + dropped < 150 {
        match next().await.split_once(" log lines were dropped") {
            Some((start, _)) => {
                dropped += start.rsplit(' ').next().unwrap().parse::<u32>().unwrap()
            }
            None => written += 1,
        }
    }
    assert!(dropped > 0 && written + dropped == 150, "{written} written, {dropped} dropped");
}
