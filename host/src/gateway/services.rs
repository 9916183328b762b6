//! The services that the live config names.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::setup::Service;
use crate::telemetry::Vital;

#[derive(Default)]
pub struct Services {
    running: Vec<(Arc<dyn Service>, CancellationToken)>,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Services {
    pub fn new(stop: CancellationToken, tasks: TaskTracker) -> Self {
        Self { running: Vec::new(), stop, tasks }
    }

    /// Starts those that are new and stops those that are gone. The rest carry on.
    pub fn switch_to(&mut self, wanted: Vec<Arc<dyn Service>>) {
        let identity = |service: &Arc<dyn Service>| Arc::as_ptr(service).addr();
        let mut to_start: HashSet<_> = wanted.iter().map(identity).collect();
        self.running.retain(|(service, stop)| {
            let stays = to_start.remove(&identity(service));
            if !stays {
                stop.cancel();
            }
            stays
        });
        for service in wanted {
            if to_start.remove(&identity(&service)) {
                let stop = self.stop.child_token();
                self.tasks.spawn(service.clone().run(stop.clone()));
                self.running.push((service, stop));
            }
        }
    }

    /// Stops them all, with whatever else shares their token and tracker, and waits for their end.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub fn vitals(&self) -> Vec<Arc<Vital>> {
        self.running.iter().filter_map(|(service, _)| service.vital()).collect()
    }

    pub async fn wait_for_required(&self) -> Result<(), String> {
        try_join_all(self.running.iter().map(|(service, _)| service.required_at_startup()))
            .await
            .map(drop)
    }
}
