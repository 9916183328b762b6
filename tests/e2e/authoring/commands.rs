//! `--help`, `version`, `completions`, `schema` and `plugin inspect`.

use std::fs;

use weir_tests::*;

use super::folder;

async fn printed(arguments: &[&str]) -> String {
    folder().weir(arguments).await.expect_success().stdout
}

#[tokio::test]
async fn help_and_version() {
    assert_contains(
        &printed(&["--help"]).await,
        &["run", "check", "routes", "plugin", "schema", "completions"],
    );
    assert_contains(&printed(&["plugin", "--help"]).await, &["new", "build", "inspect", "try"]);
    assert_contains(&printed(&["plugin", "try", "--help"]).await, &["client-message", "--header"]);
    for spelling in ["--version", "version"] {
        assert_eq!(printed(&[spelling]).await, format!("weir {}\n", env!("CARGO_PKG_VERSION")));
    }
}

#[tokio::test]
async fn completions_know_the_commands_and_flags() {
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        assert_contains(&printed(&["completions", shell]).await, &["inspect", "config-only"]);
    }
    let complete = "COMP_WORDS=(weir plugin i); COMP_CWORD=2; _weir weir i plugin; echo $COMPREPLY";
    let setup = folder().file("it.sh", printed(&["completions", "bash"]).await + complete);

    let bash = Process::spawn(std::process::Command::new("bash").arg(setup.path("it.sh")));

    assert_eq!(bash.exited().await.expect_success().stdout, "inspect\n");
}

/// Where the schema finds fault with each config.
async fn schema_errors(configs: &[Value]) -> Vec<Vec<String>> {
    let schema = serde_json::from_str(&printed(&["schema"]).await).unwrap();
    let validator = jsonschema::validator_for(&schema).unwrap();
    let describe =
        |error: jsonschema::ValidationError| format!("{}: {error}", error.instance_path());
    configs.iter().map(|config| validator.iter_errors(config).map(describe).collect()).collect()
}

#[tokio::test]
async fn the_schema_accepts_the_examples_the_templates_and_the_manual() {
    let inside =
        |folder| fs::read_dir(repository().join(folder)).unwrap().map(|it| it.unwrap().path());
    let files = inside("examples").chain(inside("host/templates")).map(|it| it.join("weir.json"));
    let mut texts: Vec<_> = files.filter_map(|file| fs::read_to_string(file).ok()).collect();
    assert!(texts.len() >= 4);
    for page in inside("docs").filter_map(|page| fs::read_to_string(page).ok()) {
        let blocks = page.split("```json\n").skip(1);
        texts.extend(blocks.map(|block| block.split_once("```").unwrap().0.to_owned()));
    }
    let parse = |text: &String| {
        let lines = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        serde_json::from_str(&lines.collect::<String>()).expect(text)
    };

    let errors = schema_errors(&texts.iter().map(parse).collect::<Vec<_>>()).await;

    assert_eq!(errors.concat(), [""; 0]);
}

#[tokio::test]
async fn the_schema_flags_wrong_types_and_missing_keys() {
    let (configs, places): (Vec<_>, Vec<_>) = [
        (json!({"port": true}), "/port"),
        (json!({"endpoints": {}}), "/endpoints"),
        (
            json!({"endpoints": [{"endpoint": "/", "backend": [{"host": 7}]}]}),
            "/endpoints/0/backend/0/host",
        ),
        (
            json!({"plugins": {"a": {"path": "a.wasm", "on_error": "ignore"}}}),
            "/plugins/a/on_error",
        ),
        (json!({"plugins": {"a": {}}}), "\"path\""),
    ]
    .into_iter()
    .unzip();

    for (errors, place) in schema_errors(&configs).await.iter().zip(places) {
        assert_contains(&errors.join("\n"), &[place]);
    }
}

#[tokio::test]
async fn inspect_lists_what_a_plugin_has_and_can_call() {
    let inspect =
        async |name| printed(&["plugin", "inspect", plugin(name).to_str().unwrap()]).await;

    let headers = inspect("headers").await;

    let hooks = "hooks\n  configure\n  request\n  response\n\n";
    assert_contains(&headers, &[hooks, "weir:plugin/http@0.1.0", "request.set-header", "wasi:"]);
    assert_lacks(&headers, &["outbound", "request.body"]);
    let in_order = "configure\n  request\n  socket-open\n  client-message\n  backend-message\n";
    assert_contains(&inspect("usher").await, &[in_order]);
    assert_contains(&inspect("ext-auth").await, &["session-open", "outbound", "call.new"]);

    let sha256 = headers.lines().find_map(|line| line.strip_prefix("sha256")).unwrap().trim();
    let pinned = json!({"plugins": {"it": {"path": plugin("headers"), "sha256": sha256}}});
    Setup::new(pinned).check(&[]).await.expect_success();
}

#[tokio::test]
async fn a_file_that_is_no_plugin_is_named() {
    let setup = folder().file("core.wasm", b"\0asm\x01\0\0\0");
    for command in ["inspect", "try"] {
        for (file, cause) in
            [("gone.wasm", "cannot read"), ("core.wasm", "core module"), ("weir.json", "not a Web")]
        {
            setup.weir(&["plugin", command, file]).await.expect_failure(&[file, cause]);
        }
    }
}
