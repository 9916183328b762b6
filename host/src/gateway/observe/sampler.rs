//! Keeps the board's history while the config has a status page.

use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::Board;
use super::history::STEP;
use crate::setup::Service;

pub struct Sampler(pub Arc<Board>);

impl Service for Sampler {
    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            while stop.run_until_cancelled(tokio::time::sleep(STEP)).await.is_some() {
                let board = self.0.clone();
                let _failed = tokio::task::spawn_blocking(move || {
                    board.history.lock().sample(board.registry.load().meters(), Instant::now())
                })
                .await;
            }
        })
    }
}
