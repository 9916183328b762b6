//! `--watch`.

use std::fs;
use std::os::unix::fs::symlink;

use super::*;

async fn reloads(weir: &Gateway, count: usize) {
    weir.logs_times(count, &["reloaded"]).await;
}

#[tokio::test]
async fn a_save_by_rename_in_place_or_after_a_removal_goes_live() {
    let backend = Backend::replying(Reply::ok());
    let weir = Setup::new(calling(&backend, "/0")).arg("--watch").start().await;
    let file = weir.setup().path("weir.json");
    let text = fs::read_to_string(&file).unwrap();
    let calls = async |line: &str| {
        let attempt = async || {
            weir.get("/e").await.expect(200);
            (backend.last_call().line() == line).then_some(())
        };
        eventually(line, attempt).await
    };

    weir.setup().write_config(calling(&backend, "/1"));
    calls("GET /1").await;
    fs::write(&file, text.replace("\"/0\"", "\"/2\"")).unwrap();
    calls("GET /2").await;
    fs::remove_file(&file).unwrap();
    weir.logs(&["cannot read the file"]).await;
    fs::write(&file, text).unwrap();
    calls("GET /0").await;
}

#[tokio::test]
async fn a_plugin_that_only_a_refused_config_names_is_followed() {
    let backend = Backend::replying(Reply::ok());
    let weir = Setup::new(calling(&backend, "/b")).arg("--watch").start().await;
    let settings = json!({"response": {"set": {"x-new": "yes"}}});
    let mut config = with_plugin(calling(&backend, "/b"), "headers", settings);
    config["plugins"]["subject"]["path"] = "later.wasm".into();

    weir.setup().write_config(config);
    weir.logs(&["cannot read", "later.wasm"]).await;
    weir.setup().write("later.wasm", "half of it");
    weir.logs(&["later.wasm", "not a WebAssembly file"]).await;
    assert_eq!(weir.get("/e").await.expect(200).header("x-new"), None);
    weir.setup().write("later.wasm", fs::read(plugin("headers")).unwrap());

    reloads(&weir, 1).await;
    assert_eq!(weir.get("/e").await.header("x-new"), Some("yes"));
}

/// As Kubernetes updates a mounted secret.
#[tokio::test]
async fn a_certificate_behind_a_swapped_symlink_goes_live() {
    let tls = json!({"public_key": "live/cert.pem", "private_key": "live/key.pem"});
    let setup = Setup::new(json!({"tls": tls})).arg("--watch");
    let [old, new] = ["old", "new"].map(|folder| {
        let authority = Authority::generate();
        let identity = authority.issue(&["localhost"]);
        setup.write(&format!("{folder}/cert.pem"), identity.certificate_pem());
        setup.write(&format!("{folder}/key.pem"), identity.key_pem());
        authority
    });
    symlink("old", setup.path("live")).unwrap();
    let weir = setup.start().await;
    let is_trusted_by = async |authority: &Authority| {
        weir.client().tls(authority.client_config(), "localhost").connect().await.is_ok()
    };
    assert!(is_trusted_by(&old).await && !is_trusted_by(&new).await);

    symlink("new", weir.setup().path("next")).unwrap();
    fs::rename(weir.setup().path("next"), weir.setup().path("live")).unwrap();

    reloads(&weir, 1).await;
    assert!(is_trusted_by(&new).await && !is_trusted_by(&old).await);
}
