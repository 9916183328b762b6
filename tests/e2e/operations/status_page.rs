//! The admin listener.

use super::*;

#[tokio::test]
async fn it_shows_routes_with_plots_breakers_and_plugins_and_no_secret() {
    let backend = Backend::replying(Reply::status(500));
    let host = format!("http://ana:hunter2@{}", backend.address());
    let mut endpoint = with_breaker(route("/e", "/b?key=hunter2"));
    endpoint["backend"][0]["disable_host_sanitize"] = true.into();
    endpoint["backend"][0]["host"] = json!([host]);
    let config = json!({"endpoints": [endpoint]});
    let settings = json!({"request": {"set": {"x-key": "hunter2"}}});
    let weir = Gateway::start(with_admin(with_plugin(config, "headers", settings))).await;
    let admin = admin(&weir).await;

    weir.logs(&["the status page at http://127.0.0.1:"]).await;
    for _ in 0..3 {
        weir.get("/e").await;
    }

    let has_plots = |page: &String| page.contains(r#"<path class="p99""#);
    let page =
        eventually("plots", async || Some(admin.get("/").await.text()).filter(has_plots)).await;
    assert_contains(&page, &["<i>GET</i> /e", r#"bad">open<"#, "subject <i>request", "100%"]);
    assert_lacks(&page, &["hunter2", "<script", &backend.address().to_string()]);
}

#[tokio::test]
async fn check_warns_if_its_port_is_the_gateways() {
    let config = |ip| json!({"listen_ip": "127.0.0.1", "port": 9901, "admin": {"listen_ip": ip}});

    let outcome = Setup::new(config("127.0.0.1")).check(&["--strict"]).await;

    outcome.expect_failure(&["admin: port 9901 is the gateway's own"]);
    Setup::new(config("127.0.0.2")).check(&["--strict"]).await.expect_success();
}

#[tokio::test]
async fn names_and_the_filter_stay_text() {
    let markup = r#""><b x='1'>"#;
    let endpoint = json!({"endpoint": "/e", "backend": [{"name": markup, "url_pattern": "/"}]});
    let config = json!({"name": markup, "host": [Port::reserve().url()], "endpoints": [endpoint]});
    let weir = Gateway::start(with_admin(config)).await;

    let page =
        admin(&weir).await.get("/?q=%22%3E%3Cb+x%3D%271%27%3E&page=1&table=%3Cb+x").await.text();

    assert_contains(&page, &["</i> &quot;&gt;&lt;b x=&#39;1&#39;&gt;"]);
    assert_lacks(&page, &["<b x", "'1'"]);
}

#[tokio::test]
async fn it_only_reads_and_only_for_local_names() {
    let weir = Gateway::start(with_admin(json!({}))).await;
    let admin = admin(&weir).await;

    admin.request("POST", "/").await.expect(405);
    admin.get("/").header("host", "elsewhere.test").await.expect(403);
    admin.get("/").header("host", "localhost:9901").await.expect(200);
    weir.get("/").await.expect(404);
}

#[tokio::test]
async fn ten_thousand_routes_are_paged_and_filtered() {
    let endpoints: Vec<_> =
        (0..10_000).map(|index| route(&format!("/r{index:04}"), "/b")).collect();
    let config = json!({"host": [Port::reserve().url()], "endpoints": endpoints});
    let weir = Gateway::start(with_admin(config)).await;
    let admin = admin(&weir).await;
    let page = async |query: &str| admin.get(query).await.expect(200).text();
    weir.get("/r7777").await;

    let first = page("/").await;
    assert!(first.len() < 200_000, "{} bytes", first.len());
    assert_contains(&first, &["1–50 of 10001", "/r7777"]);
    assert_contains(
        &page("/?sort=name&table=Routes&page=999999").await,
        &["10001–10001", "/r9999"],
    );
    assert_eq!(page("/?q=R424").await.matches("<i>GET</i> /r424").count(), 10);
}
