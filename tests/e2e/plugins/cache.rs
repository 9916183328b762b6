//! The compilation cache saves time, and can do no harm.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use weir_tests::*;

use super::{config, declare};
use crate::proxy::route;

fn using(file: &str, settings: Value) -> Value {
    let config = config(declare(file, settings), route("/e", "/b"));
    merged(config, json!({"host": ["http://127.0.0.1:9"]}))
}

/// Only `headers` accepts these settings, so a check that passes has run its code.
fn headers() -> Value {
    using("headers", json!({"response": {"set": {"x-a": "1"}}}))
}

fn cached_in(folder: &str) -> Setup {
    Setup::new(headers()).env("WEIR_CACHE_DIR", folder)
}

async fn entries_after_a_check(setup: &Setup) -> Vec<PathBuf> {
    setup.check(&["--strict"]).await.expect_success();
    let entries = fs::read_dir(setup.path("cache/plugins")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

/// An entry that is written again is a new file.
fn identity(entry: &Path) -> u64 {
    fs::metadata(entry).unwrap().ino()
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o777
}

#[tokio::test]
async fn an_entry_is_private_and_serves_the_same_bytes_under_any_name() {
    let setup = cached_in("cache").file("copy.wasm", fs::read(plugin("headers")).unwrap());
    let entries = entries_after_a_check(&setup).await;
    let first = identity(&entries[0]);
    let mut config = headers();
    config["plugins"]["subject"]["path"] = json!("copy.wasm");
    setup.write_config(config);

    assert_eq!(entries_after_a_check(&setup).await, entries);
    assert_eq!((entries.len(), identity(&entries[0])), (1, first));
    assert_eq!([mode(&setup.path("cache/plugins")), mode(&entries[0])], [0o700, 0o600]);
}

#[tokio::test]
async fn a_damaged_entry_is_rebuilt() {
    let setup = cached_in("cache");
    let entry = entries_after_a_check(&setup).await.remove(0);
    let sound = fs::read(&entry).unwrap();
    let mut flipped = sound.clone();
    flipped[sound.len() / 3] ^= 1;

    setup.write_config(using("redact", json!({"fields": ["pin"]})));
    let other = entries_after_a_check(&setup).await.into_iter().find(|other| *other != entry);
    let another_plugins = fs::read(other.unwrap()).unwrap();
    setup.write_config(headers());

    for damaged in [&flipped[..], &sound[..7], &another_plugins] {
        fs::write(&entry, damaged).unwrap();
        entries_after_a_check(&setup).await;
        assert!(fs::read(&entry).unwrap() == sound);
    }
}

#[tokio::test]
async fn what_others_could_write_to_is_not_used() {
    let setup = cached_in("cache");
    let entry = entries_after_a_check(&setup).await.remove(0);

    fs::set_permissions(&entry, Permissions::from_mode(0o666)).unwrap();
    entries_after_a_check(&setup).await;
    assert_eq!(mode(&entry), 0o600, "it is replaced");

    fs::remove_file(entry).unwrap();
    fs::set_permissions(setup.path("cache/plugins"), Permissions::from_mode(0o777)).unwrap();
    assert!(entries_after_a_check(&setup).await.is_empty());
}

#[tokio::test]
async fn a_cache_that_cannot_be_written_is_no_failure() {
    let weir = cached_in("a-file/cache").file("a-file", "").start().await;

    weir.logs(&["not cached", "a-file/cache"]).await;
}

#[tokio::test]
async fn an_empty_name_turns_it_off() {
    let setup = cached_in("");
    let home = setup.path("home");
    let setup = setup.env("XDG_CACHE_HOME", home.to_str().unwrap());

    setup.check(&["--strict"]).await.expect_success();

    assert!(!home.exists() && !setup.path("plugins").exists());
}
