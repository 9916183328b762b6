//! The proxies under test, set up alike: one thread, kept connections, `X-Forwarded-For`, no access log.

use std::net::SocketAddr;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use crate::bench::{Bench, in_repository};
use crate::server::{Server, free_address};

/// Starts the gateway with a core for each of the config's `workers`, by default one.
pub fn weir(bench: &Bench, mut config: Value) -> Result<Server> {
    let address = free_address()?;
    let workers = config["workers"].as_u64().unwrap_or(1);
    config["workers"] = workers.into();
    config["listen_ip"] = address.ip().to_string().into();
    config["port"] = address.port().into();
    let quiet = &mut config["extra_config"]["router"]["disable_access_log"];
    *quiet = quiet.as_bool().unwrap_or(true).into();
    let file = bench.write(&format!("weir-{}.json", address.port()), config.to_string())?;
    let cores = bench.subject_cores(workers as usize);
    Server::start(
        bench,
        "Weir",
        &cores,
        address,
        Command::new(&bench.weir).args(["run", "-c"]).arg(file),
    )
}

/// A config that passes every GET on to the origin.
pub fn pass_through(origin: SocketAddr) -> Value {
    json!({
        "host": [format!("http://{origin}")],
        "endpoints": [
            {
                "endpoint": "/{file}",
                "output_encoding": "no-op",
                "backend": [{"url_pattern": "/{file}"}],
            },
        ],
    })
}

/// Its buffers hold a 100 KB reply, which by default would spill to a file.
pub fn nginx(bench: &Bench, origin: SocketAddr) -> Result<Server> {
    let upstream = format!(
        "upstream origin {{ server {origin}; keepalive 128; keepalive_requests 1000000000; }}"
    );
    let location = r#"location / {
        proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
        proxy_set_header X-Forwarded-For $remote_addr; proxy_set_header X-Forwarded-Host $http_host;
        proxy_buffer_size 32k; proxy_buffers 8 32k; proxy_max_temp_file_size 0;
    }"#;
    nginx_with(bench, &bench.subject_cores(1), "", &upstream, location)
}

/// nginx as a single process, with further directives for its main, `http` and `server` blocks.
pub fn nginx_with(
    bench: &Bench,
    cores: &str,
    main: &str,
    http: &str,
    server: &str,
) -> Result<Server> {
    let address = free_address()?;
    let port = address.port();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temp;"));
    let config = format!(
        "{main}
        daemon off; master_process off; pid nginx-{port}.pid; error_log stderr;
        events {{ worker_connections 16384; }}
        http {{
            access_log off; keepalive_requests 1000000000; {}
            {http}
            server {{ listen {address} backlog=4096; {server} }}
        }}",
        temporary.concat(),
    );
    let file = bench.write(&format!("nginx-{port}.conf"), config)?;
    let mut command = Command::new("nginx");
    Server::start(
        bench,
        "nginx",
        cores,
        address,
        command.args(["-e", "stderr", "-p"]).arg(bench.scratch()).arg("-c").arg(file),
    )
}

pub fn haproxy(bench: &Bench, origin: SocketAddr) -> Result<Server> {
    let address = free_address()?;
    let config = format!(
        "global
            nbthread 1
            maxconn 1024
        listen proxy
            mode http
            bind {address}
            timeout connect 5s
            timeout client 90s
            timeout server 90s
            option forwardfor
            http-reuse always
            server origin {origin}\n"
    );
    let file = bench.write("haproxy.cfg", config)?;
    Server::start(
        bench,
        "HAProxy",
        &bench.subject_cores(1),
        address,
        Command::new("haproxy").args(["-db", "-f"]).arg(file),
    )
}

/// Envoy with the proxy-wasm filter in `envoy-filter`. Both are fetched and built on first use.
pub fn envoy_with_filter(bench: &Bench, origin: SocketAddr) -> Result<Server> {
    let setup = Command::new(in_repository("tests/benchmarks/envoy-filter/setup")).status()?;
    ensure!(setup.success(), "Envoy and its filter could not be set up");

    let address = free_address()?;
    let socket = |address: SocketAddr| {
        json!({
            "socket_address": {"address": address.ip(), "port_value": address.port()},
        })
    };
    let extension = |name: &str, mut config: Value| {
        config["@type"] = format!("type.googleapis.com/envoy.extensions.filters.{name}").into();
        json!({"name": name, "typed_config": config})
    };
    let code = json!({"local": {"filename": in_repository("target/envoy/filter.wasm")}});
    let wasm = json!({"config": {"vm_config": {"runtime": "envoy.wasm.runtime.v8", "code": code}}});
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "origin"}});
    let manager = json!({
        "stat_prefix": "bench",
        "generate_request_id": false,
        "use_remote_address": true,
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [
            extension("http.wasm.v3.Wasm", wasm),
            extension("http.router.v3.Router", json!({})),
        ],
    });
    let filters = [extension("network.http_connection_manager.v3.HttpConnectionManager", manager)];
    let endpoints = json!([{"lb_endpoints": [{"endpoint": {"address": socket(origin)}}]}]);
    let config = json!({"static_resources": {
        "listeners": [{"address": socket(address), "filter_chains": [{"filters": filters}]}],
        "clusters": [
            {
                "name": "origin",
                "load_assignment": {"cluster_name": "origin", "endpoints": endpoints},
            },
        ],
    }});
    let mut command = Command::new(in_repository("target/envoy/envoy"));
    command.args([
        "--concurrency",
        "1",
        "--disable-hot-restart",
        "--log-level",
        "warn",
        "--config-path",
    ]);
    Server::start(
        bench,
        "Envoy",
        &bench.subject_cores(1),
        address,
        command.arg(bench.write("envoy.json", config.to_string())?),
    )
}
