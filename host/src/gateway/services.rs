//! The services that the live config names.

use std::sync::Arc;

use futures_util::future::try_join_all;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::setup::Service;
use crate::telemetry::Vital;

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
        self.running.retain(|(service, stop)| {
            let stays = wanted.iter().any(|other| Arc::ptr_eq(service, other));
            if !stays {
                stop.cancel();
            }
            stays
        });
        for service in wanted {
            if !self.running.iter().any(|(other, _)| Arc::ptr_eq(&service, other)) {
                let stop = self.stop.child_token();
                self.tasks.spawn(service.clone().run(stop.clone()));
                self.running.push((service, stop));
            }
        }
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
