//! What `extra_config` may hold at each level.

use super::*;
use crate::config::Located;
use crate::config::read::section;
use crate::json::Json;

section! {
    /// Namespaces of the whole gateway.
    pub struct RootExtra: Namespaces {
        router: Router,
        logging as "telemetry/logging": Logging,
        logstash as "telemetry/logstash": Logstash,
        metrics as "telemetry/metrics": Option<Metrics>,
        open_telemetry as "telemetry/opentelemetry": Option<OpenTelemetry>,
        request_id as "telemetry/request-id": Option<RequestId>,
        cors as "security/cors": Option<Cors>,
        security as "security/http": Option<HttpSecurity>,
        bots as "security/bot-detector": Option<BotDetector>,
        validator as "auth/validator": RootValidator,
        /// Plugins for every endpoint and agent that they have a hook for.
        plugins as "plugin/wasm": Vec<Attachment>,
    }
}

section! {
    /// Namespaces of an endpoint.
    pub struct EndpointExtra: Namespaces {
        proxy: Proxy,
        /// Conditions on the request, its token and the reply.
        rules as "validation/cel": Vec<Rule>,
        /// The JSON Schema that the body must fit.
        schema as "validation/json-schema": Option<Located<Json>>,
        websocket: Option<WebSocket>,
        cors as "security/cors": Option<Cors>,
        bots as "security/bot-detector": Option<BotDetector>,
        validator as "auth/validator": Option<Validator>,
        signer as "auth/signer": Option<Signer>,
        rate_limit as "qos/ratelimit/router": Option<RouterLimit>,
        /// Plugins, in the order that their request hooks run.
        plugins as "plugin/wasm": Vec<Attachment>,
    }
}

section! {
    /// Namespaces of a backend.
    pub struct BackendExtra: Namespaces {
        proxy: BackendProxy,
        http as "backend/http": BackendHttp,
        /// Conditions on the request, its token and the reply.
        rules as "validation/cel": Vec<Rule>,
        cache as "qos/http-cache": Option<HttpCache>,
        client_credentials as "auth/client-credentials": Option<ClientCredentials>,
        amqp_producer as "backend/amqp/producer": Option<AmqpProducer>,
        amqp_consumer as "backend/amqp/consumer": Option<AmqpConsumer>,
        breaker as "qos/circuit-breaker": Option<Breaker>,
        rate_limit as "qos/ratelimit/proxy": Option<ProxyLimit>,
        /// Plugins, in the order that their request hooks run.
        plugins as "plugin/wasm": Vec<Attachment>,
    }
}

/// Where a namespace is read, for the message about one that stands elsewhere.
pub(in crate::config) fn namespace_homes(name: &str) -> Vec<&'static str> {
    let levels = [
        ("the root", RootExtra::KEYS),
        ("an endpoint", EndpointExtra::KEYS),
        ("an agent", AgentExtra::KEYS),
        ("a backend", BackendExtra::KEYS),
    ];
    levels.into_iter().filter(|(_, keys)| keys.contains(&name)).map(|(level, _)| level).collect()
}
