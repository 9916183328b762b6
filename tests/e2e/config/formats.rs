//! Every way of writing one config gives the same gateway.

use weir_tests::*;

const JSON: &str = r#"{
  // A line comment, /* and */ what looks like one inside a string below.
  "version": 3, "listen_ip": "127.0.0.1", "port": 0, "timeout": "30s",
  "endpoints": [{
    "endpoint": "/e", /* a block comment */
    "backend": [{"host": ["${BACKEND}"], "url_pattern": "/b", "group": "café //",},],
  }],
}
"#;

const YAML: &str = r#"# A comment
version: 3
listen_ip: 127.0.0.1
port: 0
timeout: 30s
endpoints:
  - endpoint: /e
    backend:
      - host: ["${BACKEND}"]
        url_pattern: /b
        group: café //
"#;

const TOML: &str = r#"# A comment
version = 3
listen_ip = "127.0.0.1"
port = 0
timeout = "30s"

[[endpoints]]
endpoint = "/e"

[[endpoints.backend]]
host = ["${BACKEND}"]
url_pattern = "/b"
group = "café //"
"#;

const FILES: [(&str, &str); 3] = [("weir.json", JSON), ("weir.yaml", YAML), ("weir.toml", TOML)];

async fn assert_serves(name: &str, contents: impl AsRef<[u8]>) {
    let backend = Backend::replying(Reply::ok());
    let weir = Setup::from_file(name, contents).env("BACKEND", &backend.url()).start().await;
    assert_eq!(weir.get("/e").await.expect(200).json(), json!({"café //": {"ok": true}}), "{name}");
}

#[tokio::test]
async fn json_yaml_and_toml() {
    for (name, text) in FILES.into_iter().chain([("weir.yml", YAML)]) {
        assert_serves(name, text).await;
    }
}

#[tokio::test]
async fn a_byte_order_mark_and_windows_line_ends() {
    for (name, text) in FILES {
        assert_serves(name, format!("\u{feff}{}", text.replace('\n', "\r\n"))).await;
    }
}

#[tokio::test]
async fn utf16_in_either_byte_order() {
    for (name, text) in FILES {
        for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<_> =
                format!("\u{feff}{text}").encode_utf16().flat_map(to_bytes).collect();
            assert_serves(name, bytes).await;
        }
    }
}

#[tokio::test]
async fn text_in_no_known_encoding_is_refused() {
    let setup = Setup::from_file("weir.json", b"{\"name\": \"caf\xe9\"}");

    setup.check(&[]).await.expect_failure(&["weir.json", "UTF-8"]);
}

#[tokio::test]
async fn a_syntax_error_gives_its_line() {
    let broken = [
        ("weir.json", "{\n  \"version\": 3,\n  \"port\": ]\n}\n"),
        ("weir.yaml", "version: 3\nport: 0\nname: a: b\n"),
        ("weir.toml", "version = 3\nport = 0\nname = = 1\n"),
    ];
    for (name, text) in broken {
        Setup::from_file(name, text).check(&[]).await.expect_failure(&[&format!("{name}:3")]);
    }
}

#[tokio::test]
async fn a_wrong_value_gives_its_line_in_every_format() {
    for (name, text) in FILES {
        let line = 1 + text.lines().position(|line| line.contains("url_pattern")).unwrap();
        let setup = Setup::from_file(name, text.replace("/b", "/{nobody}"))
            .env("BACKEND", "http://127.0.0.1:9");

        let place = format!("error: {name}:{line}: endpoints[0].backend[0].url_pattern");
        setup.check(&[]).await.expect_failure(&[&place, "nobody"]);
    }
}

#[tokio::test]
async fn files_that_hold_no_config_are_refused() {
    let deep = "[".repeat(100_000);
    for text in ["", "[]", "null", "{\"version\": 3", "{} {}", "\0\0\0", &deep] {
        Setup::from_file("weir.json", text).check(&[]).await.expect_failure(&["weir.json"]);
    }
}

#[tokio::test]
async fn version_is_two_three_or_absent() {
    for version in [json!(2), json!(3), json!("3"), Value::Null] {
        Setup::new(merged(super::valid(), json!({"version": version})))
            .check(&[])
            .await
            .expect_success();
    }
    Setup::new(merged(super::valid(), json!({"version": 4})))
        .check(&[])
        .await
        .expect_failure(&["version"]);
}

#[tokio::test]
async fn loose_spellings_are_understood() {
    let backend = Backend::replying(Reply::ok());
    let weir = Gateway::start(json!({"port": "0", "endpoints": [{
        "endpoint": "no-slash", "method": "post",
        "backend": [
            {"host": [format!("{}/", backend.address())], "url_pattern": "b", "method": "Put"},
        ],
    }]}))
    .await;

    weir.post("/no-slash").await.expect(200);

    assert_eq!(backend.lines(), ["PUT /b"]);
}

#[tokio::test]
async fn legacy_namespaces_and_keys_work() {
    let backend = Backend::replying(Reply::json(json!({"id": 7, "secret": 1})));
    let weir = Gateway::in_front_of(
        &backend,
        json!({"version": 2, "endpoints": [{
            "endpoint": "/e", "headers_to_pass": ["X-A"], "querystring_params": ["q"],
            "extra_config": {"github.com/devopsfaith/krakend/proxy": {"sequential": true}},
            "backend": [
                {"url_pattern": "/a", "whitelist": ["id"]},
                {"url_pattern": "/b/{resp0_id}", "blacklist": ["secret"], "group": "b"},
                {"url_pattern": "/c", "allowlist": ["id"], "group": "c"},
                {"url_pattern": "/d", "denylist": ["secret"], "group": "d"},
            ],
        }]}),
    )
    .await;

    let response = weir.get("/e?q=1&r=2").header("x-a", "1").await;

    assert_eq!(response.json(), json!({"id": 7, "b": {"id": 7}, "c": {"id": 7}, "d": {"id": 7}}));
    assert_eq!(backend.lines()[1], "GET /b/7?q=1");
    assert_eq!(backend.last_call().header("x-a"), Some("1"));
}

#[tokio::test]
async fn what_pasting_leaves_behind_is_named() {
    for (name, text) in FILES {
        let fenced = Setup::from_file(name, format!("```\n{text}```\n"));
        fenced.check(&[]).await.expect_failure(&["Markdown"]);
    }
    let spaced = Setup::from_file("weir.yaml", "version:\u{a0}3\nport: 0\n");
    spaced.check(&[]).await.expect_failure(&["line 1 has a no-break"]);
    let infinite = Setup::from_file("weir.json", r#"{"port": Infinity}"#);
    infinite.check(&[]).await.expect_failure(&["Infinity are not numbers"]);
}

#[tokio::test]
async fn a_space_that_cannot_be_seen_does_not_make_a_filter_miss() {
    let backend = Backend::replying(Reply::json(json!({"a": 1, "pw": 2})));
    let call =
        json!({"url_pattern": "/b", "deny\u{200b}": ["pw\u{200b} "], "mapping": {"a\u{a0}": "b"}});
    let weir = Gateway::with_endpoint(&backend, json!({"endpoint": "/e", "backend": [call]})).await;

    assert_eq!(weir.get("/e").await.json(), json!({"b": 1}));
}

#[tokio::test]
async fn a_guard_left_without_a_value_is_pointed_out() {
    let guards = json!({"auth/validator": null, "qos/ratelimit/router": {"max_rate": null}});
    let config = super::one_endpoint(json!({"extra_config": guards}), json!({}));

    let outcome = Setup::new(config).check(&["--strict"]).await;

    outcome.expect_failure(&["auth/validator: has no value", "max_rate: has no value"]);
}
