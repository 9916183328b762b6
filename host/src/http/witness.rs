//! What is recorded of each request: its id, its trace, its metrics and its line in the log.

use std::sync::Arc;

use super::access_log::{AccessLog, Entry};
use super::routes::Route;
use crate::config::Config;
use crate::message::{Request, Response};
use crate::setup::Setup;
use crate::telemetry::{Probe, Propagation, Subject, Watch};

pub struct Witness {
    access_log: AccessLog,
    propagation: Option<Propagation>,
    unmatched: Option<Box<Probe>>,
}

/// Dropped unfinished, it records that the client hung up.
pub struct Record<'a> {
    entry: Option<Entry>,
    watch: Option<Watch<'a>>,
}

impl Witness {
    pub fn new(config: &Config, setup: &mut Setup) -> Self {
        Self {
            access_log: AccessLog::new(&config.extra_config.router),
            propagation: setup.built.metrics.propagation(),
            unmatched: setup.probe(Subject::unmatched()),
        }
    }

    pub fn begin<'a>(&'a self, request: &mut Request, route: Option<&'a Route>) -> Record<'a> {
        let probe = route.map_or(&self.unmatched, |route| &route.probe).as_deref();
        if let Some(propagation) = &self.propagation {
            request.context.trace = propagation.receive(&mut request.headers);
            // A route with no probe is skipped, and its plugins' spans would have no parent.
            if probe.is_none()
                && propagation.records_traces()
                && let Some(trace) = &mut request.context.trace
            {
                Arc::make_mut(trace).is_sampled = false;
            }
        }
        let watch = probe.map(|probe| probe.begin_request(request));
        Record { watch, entry: self.access_log.begin(request) }
    }
}

impl Record<'_> {
    pub fn finish(self, request: &Request, response: &mut Response) {
        if let Some((name, id)) =
            request.context.trace.as_ref().and_then(|it| it.request_id.as_ref())
        {
            response.headers.insert(name, id.clone());
        }
        if let Some(watch) = self.watch {
            watch.end(response.status);
        }
        if let Some(entry) = self.entry {
            entry.finish(response.status);
        }
    }
}
