//! `sd: dns`.

use super::name_server::{NameServer, Record};
use super::*;

fn record(priority: u16, weight: u16, backend: &Backend) -> Record {
    Record { priority, weight, port: backend.address().port() }
}

fn config(dns: &NameServer) -> Value {
    let keys = json!({"sd": "dns", "host": ["_api._tcp.weir.test"], "disable_host_sanitize": true});
    json!({"dns_resolvers": [dns.address], "dns_cache_ttl": "1s", "endpoints": [endpoint(json!({}), keys)]})
}

/// How many of 40 calls each of three hosts gets, given its priority and weight.
async fn shares(records: [(u16, u16); 3]) -> [usize; 3] {
    let hosts = [(); 3].map(|()| Backend::replying(Reply::ok()));
    let records = [0, 1, 2].map(|index| record(records[index].0, records[index].1, &hosts[index]));
    let dns = NameServer::start(&records).await;
    let weir = Gateway::start(config(&dns)).await;
    for _ in 0..40 {
        weir.get("/e").await.expect(200);
    }
    hosts.map(|host| host.call_count())
}

#[tokio::test]
async fn the_lowest_priority_shares_the_calls_by_weight() {
    let [heavy, light, spare] = shares([(1, 30), (1, 10), (2, 60)]).await;
    assert!(
        heavy.abs_diff(30) <= 2 && light.abs_diff(10) <= 2 && spare == 0,
        "{heavy} {light} {spare}"
    );

    assert_eq!(shares([(1, 0), (1, 0), (2, 0)]).await, [20, 20, 0]);
}

#[tokio::test]
async fn hosts_follow_the_records_and_outlast_a_failed_lookup() {
    let [old, new] = ["old", "new"].map(|name| Backend::replying(Reply::json(json!({"is": name}))));
    let dns = NameServer::start(&[]).await;
    let weir = Gateway::start(config(&dns)).await;
    let served_by = async |name: &str| {
        eventually(name, async || (weir.get("/e").await.json()["is"] == name).then_some(())).await;
    };
    weir.get("/e").await.expect(502);

    dns.serve(&[record(0, 1, &old)]);
    served_by("old").await;
    dns.serve(&[]);
    weir.logs(&["cannot look up _api._tcp.weir.test", "1 known"]).await;
    weir.get("/e").await.expect(200);
    dns.serve(&[record(0, 1, &new)]);
    served_by("new").await;
}

#[tokio::test]
async fn a_dead_target_is_passed_over_and_a_live_one_called_by_its_name() {
    let (backend, dead) = (Backend::start(), Port::reserve());
    backend.on("/b", Reply::status(302).header("location", "/c")).on("/c", Reply::ok());
    let dead = Record { priority: 0, weight: 9, port: dead.address().port() };
    let dns = NameServer::start(&[dead, record(0, 0, &backend)]).await;
    let weir = Gateway::start(config(&dns)).await;

    weir.get("/e").await.expect(200);

    let name = format!("{}:{}", NameServer::TARGET, backend.address().port());
    assert_eq!(backend.last_call().header("host"), Some(name.as_str()));
}

#[tokio::test]
async fn settings_that_it_cannot_follow_are_named() {
    let dns = |hosts| json!({"sd": "dns", "host": hosts, "disable_host_sanitize": true});
    let outcome =
        checked(endpoint(json!({}), dns(json!(["a.test:80", "b.test"])))).await.expect_success();
    assert_contains(&outcome.stderr, &["has a port", "only the first host"]);

    let socket = endpoint(extra("websocket", json!({})), dns(json!(["ws://a.test"])));
    checked(socket).await.expect_failure(&["hosts must be listed"]);
}
