//! One call to one backend, from the client's request to the shaped reply.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Method, StatusCode};
use tokio::time::{Instant, timeout_at};

use super::amqp::{self, Amqp};
use super::decode::Decoder;
use super::template::{Template, TemplateScope};
use super::transport::Transport;
use super::validation::rule_scope;
use super::{Blueprint, Forwarding, Workshop};
use crate::config;
use crate::json::Object;
use crate::message::{Body, Fault, Request, Response, Upload};
use crate::plugin::{Chain, Place};
use crate::policy::{Answer, BackendLimit, Rules};
use crate::telemetry::log::OneLine;
use crate::telemetry::{Probe, Subject, Watch};
use crate::upstream::{Balancer, Breaker, Host, Redirects};

/// Concurrent calls get this share of the timeout.
const CONCURRENT_BUDGET: f64 = 0.75;
const MAX_CONCURRENT_CALLS: usize = 32;

/// A backend's answer, decoded and shaped.
pub struct Reply {
    pub status: StatusCode,
    pub data: Object,
    /// The backend failed, though its config makes a reply of that.
    pub failure: Option<Fault>,
    /// The body of a `no-op` backend.
    pub unread: Option<Bytes>,
}

pub struct Backend {
    /// Its `name`, or else its `group`.
    pub name: Option<String>,
    /// Says which backend this is, in logs.
    pub label: String,
    pub shadow_timeout: Duration,
    method: Method,
    template: Template,
    forwarding: Forwarding,
    plugins: Chain,
    breaker: Option<Arc<Breaker>>,
    limit: Option<BackendLimit>,
    rules: Option<Box<Rules>>,
    hosts: Balancer,
    transport: Option<Box<Transport>>,
    /// Stands in for `hosts`.
    amqp: Option<Amqp>,
    redirects: Redirects,
    decoder: Decoder,
    concurrent_calls: usize,
    probe: Option<Box<Probe>>,
}

impl Backend {
    /// `earlier_steps` is `None` outside a chain.
    pub fn new(
        settings: &config::Backend,
        index: usize,
        earlier_steps: Option<usize>,
        blueprint: &Blueprint,
        workshop: &mut Workshop,
    ) -> Self {
        let Workshop { shared, setup, .. } = workshop;
        let extra = &settings.extra_config;
        let name = settings.name.clone().unwrap_or(index.to_string());
        let label = format!("{} backend {name}", blueprint.name);
        let subject = Subject::Backend { route: blueprint.name.into(), name };
        let method = settings.method.clone().unwrap_or_default();

        let scope = TemplateScope::of(blueprint, earlier_steps);
        let template = setup
            .problems
            .check(&settings.url_pattern.at, Template::compile(&settings.url_pattern, &scope));
        let amqp = Amqp::new(settings, &label, blueprint, shared, setup);
        let hosts = (settings.host.iter().filter(|_| !extra.is_amqp())).filter_map(|host| {
            setup.problems.check(&host.at, Host::from_config(&shared.client, host))
        });
        let hosts = Balancer::new(hosts);
        if blueprint.concurrent_calls > 1 && !method.is_safe() {
            setup.problems.warn(
                &settings.at,
                format!("`concurrent_calls` has no effect: a {method} is sent once"),
            );
        }
        if blueprint.concurrent_calls > MAX_CONCURRENT_CALLS {
            setup.problems.warn(
                &settings.at,
                format!("`concurrent_calls` is capped at {MAX_CONCURRENT_CALLS}"),
            );
        }
        // A breaker's verdict is about these hosts, and does not carry over to others.
        let breaker = (extra.breaker.as_ref()).map(|breaker| {
            setup.keep(&label, &(breaker.clone(), settings.host.clone()), || {
                Breaker::new(breaker, &label)
            })
        });
        if let Some(breaker) = breaker.clone() {
            setup.built.metrics.register_breaker(subject.clone(), move || breaker.state().as_str());
        }
        let probe = setup.probe(subject);
        let limit =
            extra.rate_limit.as_ref().and_then(|it| BackendLimit::new(it, &label, shared, setup));

        let is_read = *settings.encoding != config::Encoding::NoOp;
        // A redirect can drop the body, and its message would then be acknowledged unseen.
        let follows = is_read && blueprint.place != Place::Agent;
        Self {
            name: settings.name.clone().or_else(|| settings.group.clone()),
            shadow_timeout: extra.proxy.shadow_timeout,
            template: template.unwrap_or_default(),
            forwarding: Forwarding::new(
                blueprint,
                settings,
                is_read && amqp.is_none() && !workshop.config.disable_compression,
            ),
            plugins: workshop.plugins.attach(&extra.plugins, Place::Backend, setup),
            breaker,
            limit,
            rules: (!extra.rules.is_empty()).then(|| {
                let scope = rule_scope(blueprint, !is_read);
                Rules::new(&extra.rules, scope, &mut setup.problems).into()
            }),
            hosts,
            amqp,
            redirects: if follows { Redirects::Follow } else { Redirects::PassOn },
            decoder: Decoder::new(settings, workshop.config, shared, &mut setup.problems),
            transport: Transport::new(settings, &label, blueprint, workshop),
            concurrent_calls: match method.is_safe() && !extra.proxy.shadow {
                true => blueprint.concurrent_calls.clamp(1, MAX_CONCURRENT_CALLS),
                false => 1,
            },
            method,
            label,
            probe,
        }
    }

    pub fn has_plugins(&self) -> bool {
        !self.plugins.is_empty()
    }

    pub fn has_rules(&self) -> bool {
        self.rules.is_some()
    }

    pub fn races(&self) -> bool {
        self.concurrent_calls > 1
    }

    pub fn check_claims(&self, request: &Request) -> Result<(), Fault> {
        self.template.check_claims(request)
    }

    /// Returns at the reply's headers, with its body still to stream.
    pub async fn pass_through(
        &self,
        request: &Request,
        body: Body,
        deadline: Instant,
    ) -> Result<Response, Fault> {
        // The reply is not read, so the backend can answer HEAD itself.
        let is_head = request.method == Method::HEAD && self.method == Method::GET;
        self.call(
            request,
            if is_head { &Method::HEAD } else { &self.method },
            body,
            deadline,
            &Unread,
        )
        .await
    }

    pub async fn fetch(
        &self,
        request: &Request,
        body: Body,
        deadline: Instant,
    ) -> Result<Reply, Fault> {
        self.call(request, &self.method, body, deadline, &self.decoder).await
    }

    async fn call<R: ReadReply>(
        &self,
        request: &Request,
        method: &Method,
        body: Body,
        deadline: Instant,
        reader: &R,
    ) -> Result<R::Output, Fault> {
        let method = if request.edits.method { &request.method } else { method };
        let watch = self.probe.as_ref().map(|probe| probe.begin_call(request, method));
        let result = match body.as_whole() {
            Some(body) if self.concurrent_calls > 1 && method.is_safe() && self.amqp.is_none() => {
                Box::pin(self.race(request, method, body, deadline, reader, watch.as_ref())).await
            }
            _ => self.attempt(request, method, body, deadline, reader, watch.as_ref()).await,
        };
        if let Some(watch) = watch {
            watch.end_call(result.as_ref().err());
        }
        match &result {
            Err(fault) if fault.blames_backend() => {
                tracing::warn!(
                    request_id = request.context.request_id(),
                    "{}: {}",
                    self.label,
                    OneLine(fault)
                )
            }
            Err(fault) => tracing::debug!("{}: {}", self.label, OneLine(fault)),
            Ok(_) => {}
        }
        result
    }

    /// The first success wins, and dropping the others cancels them.
    async fn race<R: ReadReply>(
        &self,
        request: &Request,
        method: &Method,
        body: &Bytes,
        deadline: Instant,
        reader: &R,
        watch: Option<&Watch<'_>>,
    ) -> Result<R::Output, Fault> {
        let deadline = deadline.min(Instant::now() + request.timeout.mul_f64(CONCURRENT_BUDGET));
        let attempt =
            |_| self.attempt(request, method, body.clone().into(), deadline, reader, watch);
        let mut attempts: FuturesUnordered<_> = (0..self.concurrent_calls).map(attempt).collect();
        let mut best = Err(Fault::Timeout);
        while let Some(result) = attempts.next().await {
            match result {
                Ok(output) if R::is_success(&output) => return Ok(output),
                Err(_) if best.is_ok() => {}
                result => best = result,
            }
        }
        best
    }

    /// The order of one call, and why.
    async fn attempt<R: ReadReply>(
        &self,
        request: &Request,
        method: &Method,
        body: Body,
        deadline: Instant,
        reader: &R,
        watch: Option<&Watch<'_>>,
    ) -> Result<R::Output, Fault> {
        let mut outgoing = self.forwarding.outgoing(request, &self.template)?;
        (outgoing.method, outgoing.body) = (method.clone(), body);
        watch.inspect(|watch| watch.send(&mut outgoing));

        // Plugins come before the breaker: one that answers by itself needs no backend.
        let mut answered = None;
        if self.has_plugins() {
            answered = Box::pin(self.run_request_hooks(request, &mut outgoing)).await?;
        }
        // Rules judge what would be sent, whoever answers it.
        if let Some(rules) = &self.rules {
            rules.check_token(&outgoing)?;
            rules.check_request(&outgoing)?;
        }
        // A cached reply says nothing of the backend's health, and costs it nothing.
        if let Some(transport) = &self.transport {
            answered = answered.or_else(|| transport.cached(&outgoing));
        }
        let permit = self
            .breaker
            .as_ref()
            .filter(|_| answered.is_none())
            .map(|breaker| breaker.admit())
            .transpose()?;
        // After the breaker, so that a call that is not made takes no token.
        if let Some(limit) = self.limit.as_ref().filter(|_| answered.is_none()) {
            limit.admit().await?;
        }

        let upload = permit.as_ref().and_then(|_| Upload::watch(&mut outgoing.body));
        let (mut status, mut taken) = (None, None);
        let exchange = async {
            let mut response = match answered {
                Some(response) => *response,
                None => {
                    let body = outgoing.body.share_or_take();
                    match (&self.amqp, &self.transport) {
                        (Some(amqp), _) => {
                            Box::pin(amqp.call(request, &outgoing, body, &mut taken)).await?
                        }
                        (_, Some(transport)) => {
                            Box::pin(transport.send(
                                &self.hosts,
                                &outgoing,
                                body,
                                self.redirects,
                                deadline,
                            ))
                            .await?
                        }
                        (None, None) => {
                            self.hosts.send(&outgoing, body, self.redirects, deadline).await?
                        }
                    }
                }
            };
            status = Some(response.status);
            watch.inspect(|watch| watch.answered(response.status));
            // Before decoding, so that a plugin can repair or translate what the backend sent.
            if self.has_plugins() {
                Box::pin(self.plugins.on_response(&mut outgoing, &mut response, Err)).await?;
            }
            if let Some(rules) = &self.rules {
                rules.check_reply(&outgoing, (&response).into())?;
            }
            let output = reader.read(response, &outgoing.method).await?;
            if let Some((rules, answer)) = self.rules.as_ref().zip(R::decoded(&output)) {
                rules.check_reply(&outgoing, answer)?;
            }
            Ok(output)
        };
        let result = timeout_at(deadline, exchange).await.unwrap_or(Err(Fault::Timeout));
        if let Some(taken) = taken {
            amqp::settle(taken, &result, request);
        }

        // The breaker judges the backend's own status, whatever plugins and the config made of it.
        if let Some(permit) = permit {
            permit.settle(match (&result, status) {
                (Err(Fault::Timeout), _) if upload.is_some_and(|it| it.waits_for_client()) => None,
                (Err(fault), _) if fault.blames_backend() && !matches!(fault, Fault::Status(_)) => {
                    Some(false)
                }
                (_, status) => status.map(|status| !status.is_server_error()),
            });
        }
        result
    }

    async fn run_request_hooks(
        &self,
        request: &Request,
        outgoing: &mut Request,
    ) -> Result<Option<Box<Response>>, Fault> {
        let rendered = outgoing.target.clone();
        let answered = self.plugins.on_request(outgoing).await?;
        // New parameters fill the pattern again, unless the plugin wrote the URL itself.
        if outgoing.edits.params && outgoing.target == rendered {
            outgoing.target = self.forwarding.target(request, &outgoing.params, &self.template)?;
        }
        Ok(answered)
    }
}

/// What becomes of a reply, within the call's deadline and before the breaker's verdict.
pub trait ReadReply: Sync {
    type Output: Send;

    fn read(
        &self,
        response: Response,
        method: &Method,
    ) -> impl Future<Output = Result<Self::Output, Fault>> + Send;
    fn is_success(output: &Self::Output) -> bool;

    fn decoded(_: &Self::Output) -> Option<Answer<'_>> {
        None
    }
}

struct Unread;

impl ReadReply for Unread {
    type Output = Response;

    fn read(
        &self,
        response: Response,
        _: &Method,
    ) -> impl Future<Output = Result<Response, Fault>> + Send {
        std::future::ready(Ok(response))
    }

    fn is_success(response: &Response) -> bool {
        !response.status.is_server_error()
    }
}
