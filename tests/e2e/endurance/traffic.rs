//! The clients of the soak. Each checks every answer that it gets.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use weir_tests::*;

const MESSAGES_A_CONNECTION: u64 = 200;

#[derive(Debug, Default)]
pub struct Traffic {
    pub is_over: AtomicBool,
    pub served: AtomicU64,
    pub refused: AtomicU64,
    pub echoed: AtomicU64,
}

/// Answers with the path that it was asked for, so that a reply to another request would show.
pub fn http_reply(call: &Call) -> Reply {
    Reply::json(json!({"id": call.path()[1..], "password": "hunter2"}))
}

impl Traffic {
    fn goes_on(&self) -> bool {
        !self.is_over.load(Ordering::Relaxed)
    }

    pub async fn call(&self, client: Client, caller: usize) {
        for (turn, route) in ["pass", "merge", "chain"]
            .into_iter()
            .cycle()
            .enumerate()
            .take_while(|_| self.goes_on())
        {
            let id = format!("{caller}-{turn}");
            let response = client.get(&format!("/{route}/{id}")).await;
            if response.status == 200 {
                assert_contains(&response.text(), &[&format!(r#""id":"{id}""#)]);
                assert_eq!(response.header("x-edited"), Some("true"));
                assert!(route == "pass" || !response.text().contains("hunter2"));
                self.served.fetch_add(1, Ordering::Relaxed);
            } else {
                assert!(
                    matches!(response.status, 502..=504),
                    "{route} answered {}",
                    response.status
                );
                self.refused.fetch_add(1, Ordering::Relaxed);
            }
            tokio::time::sleep(ms(5)).await;
        }
    }

    /// The backend sends each message back to its sender alone. One that was on the wire when the
    /// backend died is lost, as the manual says; none may come twice, late or to someone else.
    pub async fn chat(&self, client: Client, talker: usize) {
        for connection in (0..).take_while(|_| self.goes_on()) {
            let name = format!("{talker}-{connection}");
            let mut socket = client.socket("/socket").await;
            let (mut sent, mut heard) = (0, 0);
            let mut pace = tokio::time::interval(ms(25));
            within("a socket's echoes", async {
                while heard < MESSAGES_A_CONNECTION && (heard == 0 || self.goes_on()) {
                    tokio::select! {
                        _ = pace.tick() => {
                            sent += 1;
                            socket.send_json(json!({"from": name, "number": sent, "password": "hunter2"})).await;
                        }
                        echo = socket.json() => {
                            assert_eq!((&echo["from"], &echo["password"]), (&json!(name), &json!("***")));
                            let number = echo["number"].as_u64().unwrap();
                            assert!(std::mem::replace(&mut heard, number) < number, "{echo} is out of order");
                            self.echoed.fetch_add(1, Ordering::Relaxed);
                        }
                    }
                }
            })
            .await;
            // Every other client just vanishes.
            if connection % 2 == 0 {
                socket.close(1000, "").await;
            }
        }
    }
}
