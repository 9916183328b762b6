//! One call to one backend, from the client's request to the shaped reply.

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Method;
use tokio::time::{Instant, timeout_at};

use super::Backend;
use super::reply::{ReadReply, Reply, Unread};
use crate::message::{Body, Fault, Request, Response, Upload};
use crate::pipeline::amqp;
use crate::telemetry::Watch;
use crate::telemetry::log::OneLine;

/// Concurrent calls get this share of the timeout.
const CONCURRENT_BUDGET: f64 = 0.75;

impl Backend {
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
