//! Hosts take turns. One that cannot be connected to is passed over, and rests.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::Host;
use crate::message::{Body, Fault, Request, Response};

const REST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub enum Redirects {
    /// On the same origin.
    Follow,
    PassOn,
}

pub struct Balancer {
    members: Vec<Member>,
    turn: AtomicUsize,
}

struct Member {
    host: Host,
    rests_until: Mutex<Option<Instant>>,
}

impl Member {
    fn is_resting(&self) -> bool {
        self.rests_until.lock().is_some_and(|until| Instant::now() < until)
    }
}

impl Balancer {
    pub fn new(hosts: impl IntoIterator<Item = Host>) -> Self {
        let members =
            hosts.into_iter().map(|host| Member { host, rests_until: Mutex::new(None) }).collect();
        Self { members, turn: AtomicUsize::new(0) }
    }

    pub async fn send(
        &self,
        request: &Request,
        body: Body,
        redirects: Redirects,
    ) -> Result<Response, Fault> {
        let mut last_fault = None;
        for member in self.in_turn() {
            let mut attempt = Attempt { member, is_connected: false };
            match member.host.connect_for(request, &body).await {
                Ok(connection) => {
                    attempt.is_connected = true;
                    drop(attempt);
                    return member.host.send(connection, request, body, redirects).await;
                }
                Err(fault) => last_fault = Some(fault),
            }
        }
        Err(last_fault.unwrap_or_else(|| Fault::Unreachable("it has no host".into())))
    }

    /// Resting hosts come last: they are still better than no answer.
    fn in_turn(&self) -> SmallVec<[&Member; 4]> {
        if let [only] = &self.members[..] {
            return smallvec::smallvec![only];
        }
        let (mut awake, resting): (SmallVec<_>, SmallVec<[_; 4]>) =
            self.members.iter().partition(|it| !it.is_resting());
        let first = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(awake.len()).unwrap_or(0);
        awake.rotate_left(first);
        awake.extend(resting);
        awake
    }
}

/// Rests a host that did not connect, also when the call's time ran out while it was still trying.
struct Attempt<'a> {
    member: &'a Member,
    is_connected: bool,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        *self.member.rests_until.lock() = (!self.is_connected).then(|| Instant::now() + REST);
    }
}
