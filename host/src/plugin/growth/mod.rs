//! The contract can grow.
//!
//! In unit tests the runtime is built from the WIT beside this file, and has the hook
//! [`Hook::Audited`]. The plugins were compiled against today's WIT, by `plugins/build`.

use std::path::{Path, PathBuf};

use bytes::Bytes;
use http::StatusCode;
use wasmtime::component::Linker;

use super::host::{self, State};
use super::{Chain, Hook, Wasm, load_alone};
use crate::config::{Located, Plugin};
use crate::json::Json;
use crate::message::{Request, Response};

fn headers_plugin() -> Vec<u8> {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/plugins/headers.wasm");
    std::fs::read(file).expect("`plugins/build` has made the headers plugin")
}

async fn load(bytes: &[u8]) -> Chain {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let settings = br#"{"request": {"set": {"x-a": "1"}}, "response": {"set": {"x-b": "2"}}}"#;
    let value = Json::parse(&Bytes::from_static(settings), 8).unwrap();
    let config = Some(Located { value, at: Default::default() });
    load_alone(Plugin { config, ..Plugin::at_path(PathBuf::from(file.path())) }).await.unwrap()
}

#[test]
fn this_host_has_the_added_import() {
    let mut linker = Linker::<State>::new(&wasmtime::Engine::default());
    host::add_to_linker(&mut linker).unwrap();

    let defined_again = (linker.instance("weir:plugin/later@0.1.1"))
        .and_then(|mut later| later.func_wrap("answer", |_, ()| Ok((0_u32,))));

    assert!(defined_again.unwrap_err().to_string().contains("defined twice"));
}

#[tokio::test]
async fn a_plugin_of_today_runs_on_it() {
    let imports = Wasm::new(headers_plugin()).compile().unwrap().imports();
    assert!(imports.iter().any(|(name, _)| name == "weir:plugin/http@0.1.0"));
    let chain = load(&headers_plugin()).await;
    let (mut request, mut response) = (Request::default(), Response::empty(StatusCode::OK));

    chain.on_request(&mut request).await.unwrap();
    chain.on_response(&mut request, &mut response, Err).await.unwrap();

    assert_eq!([&request.headers["x-a"], &response.headers["x-b"]], ["1", "2"]);
    assert!(!chain.has(Hook::Audited));
}

#[tokio::test]
async fn so_does_one_with_the_added_hook() {
    // Names are stored with their length, so others of the same length keep the component valid.
    let mut bytes = headers_plugin();
    for (old, new) in [("request-hook", "audited-hook"), ("on-request", "on-audited")] {
        while let Some(start) = memchr::memmem::find(&bytes, old.as_bytes()) {
            bytes[start..start + new.len()].copy_from_slice(new.as_bytes());
        }
    }
    let (chain, mut request) = (load(&bytes).await, Request::default());

    let call =
        chain.0[0].call(Hook::Audited, |scene| std::mem::swap(&mut scene.request, &mut request));
    call.await.unwrap();

    assert_eq!(request.headers["x-a"], "1");
}
