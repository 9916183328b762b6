//! SIGHUP.

use std::cell::Cell;
use std::io::Write;
use std::process::Command;

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn no_request_fails_while_configs_and_plugins_are_swapped() {
    let backend = Backend::replying(Reply::ok());
    let config = |round: u32| {
        let settings = json!({"response": {"set": {"x-round": round.to_string()}}});
        with_plugin(calling(&backend, "/b"), "headers", settings)
    };
    let (weir, is_done) = (Gateway::start(config(0)).await, Cell::new(false));

    let load = join_all((0..4).map(async |_| {
        while !is_done.get() {
            weir.get("/e").await.expect(200);
        }
    }));
    let reloads = async {
        for round in 1..=10 {
            reload(&weir, config(round)).await;
            assert_eq!(weir.get("/e").await.header("x-round"), Some(&*round.to_string()));
        }
        is_done.set(true);
    };
    tokio::join!(load, reloads);
}

#[tokio::test]
async fn a_request_in_flight_ends_on_the_config_that_it_began_on() {
    let gate = Gate::new();
    let backend = Backend::replying(Reply::ok().held_by(&gate));
    let weir = Gateway::start(calling(&backend, "/b")).await;

    let held = tokio::spawn(weir.get("/e").into_future());
    backend.receives(1).await;
    reload(&weir, json!({})).await;
    gate.open();

    held.await.unwrap().expect(200);
    weir.get("/e").await.expect(404);
}

#[tokio::test]
async fn a_bad_file_keeps_the_old_config_and_says_why() {
    let (backend, taken) = (Backend::replying(Reply::ok()), Backend::start());
    let weir = Gateway::start(with_admin(calling(&backend, "/old"))).await;
    let new = |changes| merged(calling(&backend, "/new"), changes);

    let broken = [
        (json!({"timeout": "soon"}), "soon"),
        (json!({"plugins": {"p": {"path": "gone.wasm"}}}), "gone.wasm"),
        (json!({"tls": {"public_key": "gone.pem", "private_key": "gone.pem"}}), "gone.pem"),
        (json!({"admin": {"port": taken.address().port()}}), "no port for the status page"),
    ];
    for (count, (changes, cause)) in (1..).zip(broken) {
        weir.setup().write_config(new(changes));
        weir.signal("HUP");
        weir.logs_times(count, &["the reload failed"]).await;
        weir.logs(&["ERROR", cause]).await;
        weir.get("/e").await.expect(200);
    }

    assert_eq!(backend.lines(), ["GET /old"; 4]);
    let series = [r#"weir_reloads_total{result="failed"} 4"#, "weir_config_stale 1"];
    assert_contains(&scrape(&admin(&weir).await).await, &series);
}

#[tokio::test]
async fn keys_that_take_a_restart_warn_and_the_rest_applies() {
    let backend = Backend::replying(Reply::ok());
    let weir = Gateway::start(json!({})).await;

    let changes = json!({"port": Port::reserve().number(), "listen_ip": "127.0.0.2", "workers": 3});
    reload(&weir, merged(calling(&backend, "/b"), changes)).await;

    for key in ["`port`", "`listen_ip`", "`workers`"] {
        weir.logs(&["WARN", key, "restart"]).await;
    }
    weir.get("/e").await.expect(200);
}

#[tokio::test]
async fn breakers_and_buckets_carry_on_until_their_settings_change() {
    let backend = Backend::replying(Reply::ok());
    backend.on("/down", Reply::status(500));
    let config = |max_rate: u32, other: &str| {
        let limit =
            json!({"qos/ratelimit/router": {"max_rate": max_rate, "capacity": 1, "every": "1h"}});
        let limited = merged(route("/limited", "/b"), json!({"extra_config": limit}));
        let endpoints = [route(other, "/b"), with_breaker(route("/e", "/down")), limited];
        json!({"host": [backend.url()], "endpoints": endpoints})
    };
    let weir = Gateway::start(config(1, "/one")).await;
    for (path, status) in [("/e", 502), ("/e", 502), ("/limited", 200)] {
        weir.get(path).await.expect(status);
    }

    reload(&weir, config(1, "/two")).await;
    weir.get("/e").await.expect(503);
    assert!(weir.get("/limited").await.header("retry-after").is_some());

    reload(&weir, config(2, "/two")).await;
    weir.get("/limited").await.expect(200);
}

#[tokio::test]
async fn a_stop_is_heard_during_a_reload_that_hangs() {
    let weir = Gateway::start(json!({})).await;
    let pipe = weir.setup().path("pipe.wasm");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    weir.setup().write_config(json!({"plugins": {"p": {"path": "pipe.wasm"}}}));

    weir.signal("HUP");
    // This opens only once the reload reads the pipe, which then stays silent.
    let _writer =
        within("the reload", tokio::fs::File::options().write(true).open(pipe)).await.unwrap();
    weir.get("/__ready").await.expect(200);
    weir.signal("TERM");

    weir.exited().await.expect_success();
}

#[tokio::test]
async fn a_hang_up_while_the_first_config_is_read_is_a_reload() {
    let setup = Setup::new(json!({})).file("later.json", r#"{"listen_ip": "127.0.0.1"}"#);
    let pipe = setup.path("pipe.json");
    assert!(Command::new("mkfifo").arg(&pipe).status().unwrap().success());
    let process = Process::spawn(setup.command().args(["run", "-c", "pipe.json", "-p", "0"]));
    let opening = async { tokio::fs::File::options().write(true).open(&pipe).await.unwrap() };
    let mut writer = within("the start", opening).await.into_std().await;

    process.signal("HUP");
    std::fs::rename(setup.path("later.json"), &pipe).unwrap();
    writer.write_all(br#"{"listen_ip": "127.0.0.1"}"#).unwrap();
    drop(writer);

    process.logs(&["reloaded"]).await;
}

#[tokio::test]
async fn memory_and_descriptors_are_flat_over_200_reloads() {
    let backend = Backend::replying(Reply::ok());
    // Every round has routes, series and plugin settings of its own, so that whatever is kept piles up.
    let config = |round: u32| {
        let others = (0..50).map(|index| with_breaker(route(&format!("/{round}/{index}"), "/b")));
        let endpoints: Vec<_> = [route("/e", "/b")].into_iter().chain(others).collect();
        let settings = json!({"request": {"set": {"x-round": round.to_string()}}});
        let config = json!({"host": [backend.url()], "workers": 1, "endpoints": endpoints});
        with_admin(with_plugin(config, "headers", settings))
    };
    let weir = Gateway::start(config(0)).await;
    let run = async |rounds: std::ops::Range<u32>| {
        let mut least = (u64::MAX, usize::MAX);
        for round in rounds.clone() {
            reload(&weir, config(round)).await;
            weir.get("/e").await.expect(200);
            if round + 20 >= rounds.end {
                least = (least.0.min(weir.memory_kib()), least.1.min(weir.open_descriptors()));
            }
        }
        least
    };

    let (before, after) = (run(1..41).await, run(41..241).await);

    println!("KiB and descriptors: {before:?}, then {after:?}");
    assert!(after.0 < before.0 + 6 * 1024 && after.1 <= before.1 + 1, "{before:?}, then {after:?}");
}
