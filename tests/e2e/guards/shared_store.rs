//! Several gateways and one real Redis.

use futures_util::future::join_all;

use super::*;
use crate::plugins::{attach, declare, probed};

/// `/e` lets each client in three times. Each list of the probe's steps has a route of its name.
fn replica(url: String, probes: Value) -> Value {
    let limit = per_client(3, json!({"strategy": "header", "key": "X-Id"}));
    let probe = |(name, steps): (&String, &Value)| {
        let attachment = json!([{"name": "probe", "config": {"request": steps}}]);
        attach(route(&format!("/{name}"), "/b"), attachment)
    };
    let mut endpoints: Vec<_> = probes.as_object().unwrap().iter().map(probe).collect();
    let mut config = json!({"store": {"redis": url, "timeout": "20s"}});
    if !endpoints.is_empty() {
        config["plugins"]["probe"] = declare("probe", json!({}));
        config["plugins"]["probe"]["limits"]["store"] = json!(1000);
    }
    endpoints.push(guarded("/e", json!({"qos/ratelimit/router": limit})));
    merged(config, json!({"endpoints": endpoints}))
}

/// How many of one client's twelve requests at once, spread over the gateways, pass.
async fn admitted(gateways: &[&Gateway], client: &str) -> usize {
    let ask = |weir: &&Gateway| weir.get("/e").header("x-id", client).into_future();
    let responses = join_all(gateways.iter().cycle().take(12).map(ask)).await;
    assert!(responses.iter().all(|response| [200, 429].contains(&response.status)));
    responses.iter().filter(|response| response.status == 200).count()
}

#[tokio::test]
async fn two_gateways_enforce_one_limit_and_each_its_own_while_redis_is_away() {
    let mut redis = Redis::start().await;
    let config = replica(redis.url(), json!({}));
    let ((_a, one), (_b, two)) = tokio::join!(serving(config.clone()), serving(config));
    let both = [&one, &two];
    assert_eq!(admitted(&both, "ana").await, 3);
    let refusal = two.get("/e").header("x-id", "ana").await.expect(429);
    assert!(refusal.header("retry-after").unwrap().parse::<u32>().unwrap() > 3000);

    redis.stop();
    assert_eq!(admitted(&both, "bo").await, 6);

    redis.resume().await;
    for weir in both {
        weir.logs_times(2, &["connected to Redis"]).await;
        assert_eq!(weir.log_lines(&["WARN", "Redis", "is away"]).len(), 1);
        assert_lacks(&weir.log(), &[Redis::PASSWORD]);
    }
    assert_eq!(admitted(&both, "cy").await, 3);
}

#[tokio::test]
async fn shared_tokens_come_back() {
    let redis = Redis::start().await;
    let endpoint = guarded("/e", json!({"qos/ratelimit/router": {"max_rate": 10, "capacity": 1}}));
    let config = merged(replica(redis.url(), json!({})), json!({"endpoints": [endpoint]}));
    let (_backend, weir) = serving(config).await;

    for status in [200, 503, 200] {
        eventually("a change", async || (weir.get("/e").await.status == status).then_some(()))
            .await;
    }
    assert_lacks(&weir.log(), &["is away"]);
}

#[tokio::test]
async fn a_redis_that_hangs_or_refuses_the_password_counts_as_away() {
    let redis = Redis::start().await;
    let relay = Relay::start(redis.address());
    let mut config = replica(Redis::url_at(relay.address()), json!({}));
    config["store"]["timeout"] = json!("200ms");
    let (_backend, weir) = serving(config).await;
    weir.logs(&["connected to Redis"]).await;
    relay.stall();
    assert_eq!(admitted(&[&weir], "ana").await, 3);
    weir.logs(&["is away"]).await;

    let url = redis.url().replace(Redis::PASSWORD, "wrong-password");
    let (_backend, weir) = serving(replica(url, json!({}))).await;
    assert_eq!(admitted(&[&weir], "ana").await, 3);
    assert_lacks(&weir.logs(&["is away"]).await, &["wrong-password"]);
}

#[tokio::test]
async fn plugins_share_their_keys_and_get_an_error_while_redis_is_away() {
    let mut redis = Redis::stopped();
    let config = replica(redis.url(), json!({"count": [["increment", "n", 1]]}));
    let ((_a, one), (_b, two)) = tokio::join!(serving(config.clone()), serving(config));
    assert_eq!(probed(&one.get("/count").await), json!([{"error": "Unavailable"}]));

    redis.resume().await;
    for (weir, count) in [(&one, 1), (&two, 2), (&one, 3)] {
        weir.logs(&["connected to Redis"]).await;
        assert_eq!(probed(&weir.get("/count").await), json!([count]));
    }
}

#[tokio::test]
async fn a_plugins_keys_behave_in_redis_as_in_memory() {
    let big = "x".repeat(400);
    let (steps, expected): (Vec<_>, Vec<_>) = [
        (json!(["compare-and-swap", "used", "", "a"]), json!(false)),
        (json!(["compare-and-swap", "used", null, ""]), json!(true)),
        (json!(["compare-and-swap", "used", null, "b"]), json!(false)),
        (json!(["compare-and-swap", "used", "", "é"]), json!(true)),
        (json!(["increment", "used", 1]), json!({"error": "Invalid"})),
        (json!(["get", "used"]), json!("é")),
        (json!(["delete", "used"]), json!(null)),
        (json!(["increment", "n", i64::MAX - 1]), json!(i64::MAX - 1)),
        (json!(["increment", "n", 2]), json!({"error": "Invalid"})),
        (json!(["increment", "n", 1, 1]), json!(i64::MAX)),
        (json!(["set", "a", big, 600_000]), json!(null)),
        (json!(["set", "b", big]), json!({"error": "Limit"})),
        (json!(["set", "a", big, 1]), json!(null)),
    ]
    .into_iter()
    .unzip();
    let later = json!([["set", "b", big], ["get", "a"], ["get", "n"]]);
    let redis = Redis::start().await;
    for url in [redis.url(), String::new()] {
        let (_backend, weir) = serving(replica(url, json!({"now": steps, "later": later}))).await;

        assert_eq!(probed(&weir.get("/now").await), json!(expected));
        let with_room =
            async || Some(probed(&weir.get("/later").await)).filter(|it| it[0].is_null());
        assert_eq!(
            eventually("a key expires", with_room).await,
            json!([null, null, i64::MAX.to_string()])
        );
    }
}
