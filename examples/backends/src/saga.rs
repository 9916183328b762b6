//! The steps of an order, and a journal of what they did.
//!
//! A message may arrive more than once, so doing a step again changes nothing.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::StatusCode;
use http_body_util::{BodyExt, Limited};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use crate::{Request, Response, not_found, reply};

const JOURNAL_LINES: usize = 100;
const MAX_BODY_BYTES: usize = 4096;

#[derive(Default)]
pub struct Saga {
    bank_is_closed: AtomicBool,
    journal: Mutex<VecDeque<String>>,
}

impl Saga {
    pub async fn answer(&self, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await.unwrap_or_default();
        let event: Value = serde_json::from_slice(&body.to_bytes()).unwrap_or_default();
        let reservation = format!("R-{}", event["order"].as_str().unwrap_or("unnamed"));

        let path: Vec<_> = head.uri.path().split('/').skip(2).collect();
        let (status, step) = match (head.method.as_str(), path.as_slice()) {
            ("POST", ["reservations"]) => (StatusCode::CREATED, format!("reserved {reservation}")),
            ("POST", ["reservations", id, "charge"]) if self.bank_is_closed.load(Relaxed) => {
                (StatusCode::SERVICE_UNAVAILABLE, format!("could not charge {id}"))
            }
            ("POST", ["reservations", id, "charge"]) => (StatusCode::OK, format!("charged {id}")),
            ("POST", ["releases"]) => (StatusCode::OK, format!("released {reservation}")),
            ("PUT", ["bank", state @ ("open" | "closed")]) => {
                self.bank_is_closed.store(*state == "closed", Relaxed);
                return reply(StatusCode::OK, json!({"bank": state}));
            }
            ("GET", ["journal"]) => return self.show_journal().await,
            _ => return not_found(),
        };
        self.note(format!("{}\n", step.escape_debug())).await;
        reply(status, json!({"reservation": reservation}))
    }

    async fn note(&self, line: String) {
        let mut journal = self.journal.lock().await;
        if !journal.contains(&line) {
            journal.push_back(line);
        }
        if journal.len() > JOURNAL_LINES {
            journal.pop_front();
        }
    }

    async fn show_journal(&self) -> Response {
        let text: String = self.journal.lock().await.iter().map(String::as_str).collect();
        let head = http::Response::builder().header("content-type", "text/plain; charset=utf-8");
        head.body(text.into()).expect("the head is valid")
    }
}
