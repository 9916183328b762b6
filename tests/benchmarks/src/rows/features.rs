//! What plugins, merging, guards and the access log add to a request.

use std::io;

use anyhow::{Result, ensure};
use aws_lc_rs::hmac;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use serde_json::{Map, json};

use super::Figures;
use crate::bench::{Bench, in_repository};
use crate::client::Connection;
use crate::load::{Load, cpu_a_request};
use crate::origin::{Document, KB, Origin, PRIVATE_KEY};
use crate::report::{Figure, Target};
use crate::server::Server;
use crate::subjects::{envoy_with_filter, nginx, pass_through, weir};

const WITH_PLUGIN: &str = "1 KB pass-through, `headers` plugin both ways";

pub fn plugin(bench: &Bench) -> Figures {
    let origin = Origin::start(bench)?;
    let page = origin.document(bench, "products", KB)?;
    let editing = weir_with_plugin(bench, &origin)?;
    let (plain, nginx) =
        (weir(bench, pass_through(origin.address()))?, nginx(bench, origin.address())?);

    let loads = [edited(&page, &editing)?, page.through(&plain)?, page.through(&nginx)?];
    let [editing, plain, nginx] = cpu_a_request(bench, &loads)?;

    Ok(vec![
        Figure::cpu(WITH_PLUGIN, editing)
            .beside("no plugin", plain)
            .target(Target::AtMostMore(8.0)),
        Figure::cpu(WITH_PLUGIN, editing)
            .beside("nginx, no plugin", nginx)
            .target(Target::AtMostTimes(1.35)),
    ])
}

pub fn envoy(bench: &Bench) -> Figures {
    let origin = Origin::start(bench)?;
    let page = origin.document(bench, "products", KB)?;
    let (weir, envoy) =
        (weir_with_plugin(bench, &origin)?, envoy_with_filter(bench, origin.address())?);

    let [weir, envoy] = cpu_a_request(bench, &[edited(&page, &weir)?, edited(&page, &envoy)?])?;

    Ok(vec![
        Figure::cpu(WITH_PLUGIN, weir)
            .beside("Envoy, proxy-wasm", envoy)
            .target(Target::AtMostTimes(0.33)),
    ])
}

fn weir_with_plugin(bench: &Bench, origin: &Origin) -> Result<Server> {
    let edits = json!({
        "request": {"set": {"x-tenant": "acme"}},
        "response": {"set": {"x-edited": "true"}},
    });
    let mut config = pass_through(origin.address());
    config["plugins"] =
        json!({"headers": {"path": in_repository("target/plugins/headers.wasm"), "config": edits}});
    config["endpoints"][0]["extra_config"] = json!({"plugin/wasm": ["headers"]});
    weir(bench, config)
}

fn edited<'a>(page: &Document, proxy: &'a Server) -> Result<Load<'a>> {
    let load = page.through(proxy)?;
    let edits = ["x-saw-tenant", "x-edited"].map(|name| load.head.header(name));
    ensure!(edits == [Some("acme"), Some("true")], "{} did not edit both directions", proxy.name);
    Ok(load)
}

pub fn merge_small(bench: &Bench) -> Figures {
    merge(bench, KB, 3.2)
}

pub fn merge_large(bench: &Bench) -> Figures {
    merge(bench, 100 * KB, 5.0)
}

fn merge(bench: &Bench, size: usize, times_nginx: f64) -> Figures {
    let origin = Origin::start(bench)?;
    let pages = ["products", "offers", "reviews"].map(|name| origin.document(bench, name, size));
    let pages = pages.into_iter().collect::<Result<Vec<_>>>()?;
    let backends: Vec<_> =
        pages.iter().map(|page| json!({"url_pattern": page.path, "deny": [PRIVATE_KEY]})).collect();
    let mut config = pass_through(origin.address());
    config["endpoints"] = json!([{"endpoint": "/merged", "timeout": "30s", "backend": backends}]);
    let (weir, nginx) = (weir(bench, config)?, nginx(bench, origin.address())?);
    let mut merged: Map<_, _> =
        pages.iter().filter_map(|page| page.json.as_object().cloned()).flatten().collect();
    merged.remove(PRIVATE_KEY);

    let loads = [Load::verified(&weir, "/merged", &[], &merged.into())?, pages[0].through(&nginx)?];
    let [weir, nginx] = cpu_a_request(bench, &loads)?;

    let figure = Figure::cpu(
        &format!("Merge of three {} KB replies, a key denied in each", size / KB),
        weir,
    );
    Ok(vec![figure.beside("nginx passing one", nginx).target(Target::AtMostTimes(times_nginx))])
}

pub fn guards(bench: &Bench) -> Figures {
    const SITE: &str = "https://shop.test";
    const SECRET: &[u8; 32] = b"a secret that guards a benchmark";
    let origin = Origin::start(bench)?;
    let page = origin.document(bench, "products", KB)?;
    let keys = json!({
        "keys": [{"kty": "oct", "alg": "HS256", "kid": "bench", "k": BASE64.encode(SECRET)}],
    });
    let mut config = pass_through(origin.address());
    config["extra_config"] = json!({"security/cors": {"allow_origins": [SITE]}});
    config["endpoints"][0]["extra_config"] = json!({
        "auth/validator": {
            "alg": "HS256",
            "jwk_local_path": bench.write("keys.json", keys.to_string())?,
        },
        "qos/ratelimit/router": {
            "client_max_rate": 10_000_000,
            "client_capacity": 10_000_000,
            "strategy": "ip",
        },
    });
    let (guarded, plain) = (weir(bench, config)?, weir(bench, pass_through(origin.address()))?);
    let headers = [format!("Origin: {SITE}"), format!("Authorization: Bearer {}", token(SECRET))];

    let load = |server| Load::verified(server, &page.path, &headers, &page.json);
    let loads = [load(&guarded)?, load(&plain)?];
    ensure!(loads[0].head.header("access-control-allow-origin") == Some(SITE), "CORS is off");
    let stranger = Connection::open(guarded.address)?.get(&page.path, &[], &mut io::sink())?;
    ensure!(stranger.status() == "401", "a request without a token got {}", stranger.status());
    let [guarded, plain] = cpu_a_request(bench, &loads)?;

    let figure = Figure::cpu("CORS, client rate limit and one HS256 token", guarded);
    Ok(vec![figure.beside("no guards", plain).target(Target::AtMostMore(12.0))])
}

fn token(secret: &[u8]) -> String {
    let header = json!({"alg": "HS256", "typ": "JWT", "kid": "bench"});
    let claims = json!({
        "sub": "customer-1",
        "iss": "https://login.test",
        "roles": ["buyer"],
        "exp": u32::MAX,
    });
    let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
    let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), signed.as_bytes());
    format!("{signed}.{}", BASE64.encode(signature))
}

pub fn access_log(bench: &Bench) -> Figures {
    let origin = Origin::start(bench)?;
    let page = origin.document(bench, "products", KB)?;
    let mut config = pass_through(origin.address());
    let quiet = weir(bench, config.clone())?;
    config["extra_config"] = json!({"router": {"disable_access_log": false}});
    let logging = weir(bench, config)?;

    let [on, off] = cpu_a_request(bench, &[page.through(&logging)?, page.through(&quiet)?])?;

    ensure!(logging.log()?.contains(&page.path), "no request was logged");
    Ok(vec![Figure::cpu("1 KB pass-through, access log to a file", on).beside("log off", off)])
}
