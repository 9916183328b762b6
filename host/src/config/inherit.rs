//! Fills in what each level takes from the one above, and checks the keys against each other.

use std::time::Duration;

use http::Method;

use super::sections::*;
use super::{ByteSize, Problems};

/// Deep enough for any document, and shallow enough for the parsers' stacks.
const DEEPEST_NESTING: usize = 1000;

const NOTHING_FILTERED: &str = "`no-op` does not read the reply, so every field would pass";

const ENDPOINT_METHODS: [Method; 7] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

pub fn complete(config: &mut Config, problems: &mut Problems) {
    check_root(config, problems);
    replace_zeroes(config);
    super::complete_operations(config, problems);
    let mut endpoints = std::mem::take(&mut config.endpoints);
    for endpoint in &mut endpoints {
        complete_endpoint(endpoint, config, problems);
    }
    config.endpoints = endpoints;
}

fn check_root(config: &Config, problems: &mut Problems) {
    if let Some(version) = config.version.as_ref().filter(|version| !matches!(version.value, 2 | 3))
    {
        problems.error(&version.at, format!("version {} is not supported; use 3", version.value));
    }
    if let Some(go_plugins) = &config.plugin {
        problems.warn(
            &go_plugins.at,
            "Go plugins are not loaded; wasm plugins are declared under `plugins`",
        );
    }
    if !(1..=DEEPEST_NESTING).contains(&config.max_nesting) {
        problems
            .error(&config.at.key("max_nesting"), format!("must be from 1 to {DEEPEST_NESTING}"));
    }
    if config.workers == Some(0) {
        problems.error(&config.at.key("workers"), "must be at least 1");
    }
    let router = &config.extra_config.router;
    if router.trusted_proxies.is_empty()
        && (router.forwarded_by_client_ip == Some(true) || !router.remote_ip_headers.is_empty())
    {
        problems.warn(
            &router.at,
            "forwarding headers are believed only from `trusted_proxies`, which is empty",
        );
    }
}

fn replace_zeroes(config: &mut Config) {
    let read_timeout = config.read_timeout;
    for (duration, fallbacks) in [
        (&mut config.timeout, &[DEFAULT_TIMEOUT][..]),
        (&mut config.read_header_timeout, &[read_timeout, DEFAULT_HEAD_TIMEOUT]),
        (&mut config.idle_timeout, &[read_timeout, DEFAULT_IDLE_TIMEOUT]),
        (&mut config.stalled_body_timeout, &[DEFAULT_STALLED_BODY_TIMEOUT]),
        (&mut config.max_shutdown_wait_time, &[DEFAULT_SHUTDOWN_WAIT]),
        (&mut config.idle_connection_timeout, &[DEFAULT_IDLE_TIMEOUT]),
        (&mut config.dialer_keep_alive, &[DEFAULT_KEEP_ALIVE]),
        (&mut config.dialer_fallback_delay, &[DEFAULT_FALLBACK_DELAY]),
    ] {
        fallbacks.iter().for_each(|fallback| inherit(duration, *fallback));
    }
    if config.max_header_bytes == ByteSize(0) {
        config.max_header_bytes = DEFAULT_MAX_HEADER_BYTES;
    }
    if config.max_idle_connections_per_host == 0 {
        config.max_idle_connections_per_host = DEFAULT_IDLE_PER_HOST;
    }
    config.client_tls.allow_insecure_connections |= config.allow_insecure_connections;
    config.tls.take_if(|tls| tls.disabled);
    add_leading_slash(&mut config.extra_config.router.health_path);
}

fn complete_endpoint(endpoint: &mut Endpoint, root: &Config, problems: &mut Problems) {
    complete_socket(endpoint, problems);
    add_leading_slash(&mut endpoint.endpoint.value);
    inherit(&mut endpoint.timeout, root.timeout);
    inherit(&mut endpoint.cache_ttl, root.cache_ttl);
    let output = *endpoint.output_encoding.get_or_insert(root.output_encoding);

    if !ENDPOINT_METHODS.contains(&endpoint.method) {
        let known = ENDPOINT_METHODS.iter().map(Method::as_str);
        let hint = super::suggestion(endpoint.method.as_str(), known);
        problems.error(
            &endpoint.method.at,
            format!("an endpoint cannot serve {}{hint}", endpoint.method.value),
        );
    }
    let answering =
        endpoint.backend.iter().filter(|backend| !backend.extra_config.proxy.shadow).count();
    if answering == 0 {
        problems.error(&endpoint.at, "an endpoint needs a `backend` that is not a shadow");
    }
    if output == OutputEncoding::NoOp {
        if answering > 1 {
            problems.error(
                &endpoint.at,
                "`no-op` passes one backend's reply on, and this endpoint has several",
            );
        }
        if let Some(data) = &endpoint.extra_config.proxy.static_data {
            problems.warn(&data.at, "has no effect under `no-op`");
        }
        if let Some(step) = endpoint.extra_config.proxy.flatmap_filter.first() {
            problems.error(&step.at, NOTHING_FILTERED);
        }
    }
    for backend in &mut endpoint.backend {
        if output == OutputEncoding::NoOp {
            backend.encoding.value = Encoding::NoOp;
        } else if *backend.encoding == Encoding::NoOp
            && answering == 1
            && !backend.extra_config.proxy.shadow
        {
            let message = "the reply is discarded; to pass it on, set the endpoint's `output_encoding` to \"no-op\"";
            problems.warn(&backend.encoding.at, message);
        }
        complete_backend(backend, &endpoint.method, endpoint.timeout, root, problems);
    }
}

pub(super) fn complete_backend(
    backend: &mut Backend,
    method: &Method,
    timeout: Duration,
    root: &Config,
    problems: &mut Problems,
) {
    add_leading_slash(&mut backend.url_pattern.value);
    backend.method.get_or_insert_with(|| method.clone());
    inherit(&mut backend.extra_config.proxy.shadow_timeout, timeout);
    for text in [
        &mut backend.target,
        &mut backend.group,
        &mut backend.extra_config.http.return_error_details,
    ] {
        text.take_if(|text| text.is_empty());
    }

    if backend.host.is_empty() {
        backend.host.clone_from(&root.host);
    }
    // A host that was refused is left out, and has its own error.
    let was_refused = |owner: &super::Location| problems.has_errors_in(&owner.key("host"));
    if backend.host.is_empty() && !was_refused(&backend.at) && !was_refused(&root.at) {
        problems.error(&backend.at, "no `host`, here or at the root");
    }
    let is_amqp = backend.extra_config.is_amqp();
    if is_amqp {
        super::agents::check_amqp_backend(backend, problems);
    }
    for host in backend.host.iter_mut().filter(|_| !is_amqp) {
        if host.scheme.is_empty() {
            host.scheme.clone_from(&backend.sd_scheme);
        }
        if !backend.disable_host_sanitize && !host.is_plain() {
            let message = "a host with a path, credentials or another scheme than http(s) needs `disable_host_sanitize`";
            problems.error(&host.at, message);
        }
    }
    check_shaping(backend, problems);
}

fn check_shaping(backend: &Backend, problems: &mut Problems) {
    if *backend.encoding != Encoding::NoOp {
        if !backend.allow.is_empty() && !backend.deny.is_empty() {
            problems.warn(&backend.deny.at, "has no effect beside `allow`");
        }
        return;
    }
    for filter in [&backend.allow, &backend.deny].into_iter().filter(|filter| !filter.is_empty()) {
        problems.error(&filter.at, NOTHING_FILTERED);
    }
    if let Some(step) = backend.extra_config.proxy.flatmap_filter.first() {
        problems.error(&step.at, NOTHING_FILTERED);
    }
    let http = &backend.extra_config.http;
    let unread = [
        ("target", backend.target.is_some()),
        ("mapping", !backend.mapping.0.is_empty()),
        ("group", backend.group.is_some()),
        ("is_collection", backend.is_collection),
        ("return_error_details", http.return_error_details.is_some()),
    ];
    for (key, _) in unread.into_iter().filter(|(_, is_set)| *is_set) {
        problems.warn(&backend.at, format!("`{key}` has no effect under `no-op`"));
    }
}

pub(super) fn inherit(duration: &mut Duration, fallback: Duration) {
    if duration.is_zero() {
        *duration = fallback;
    }
}

fn add_leading_slash(path: &mut String) {
    if !path.starts_with('/') {
        path.insert(0, '/');
    }
}
