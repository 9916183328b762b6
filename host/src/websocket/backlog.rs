//! What waits, in order, for one backend connection and those that follow it.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::frame::Close;
use super::member::Member;

/// Each client has a bound of its own, but those that have left can be any number.
pub const MAX_BYTES: usize = 64 << 20;
const MAX_BATCH_BYTES: usize = 64 << 10;

pub struct Letter {
    pub kind: Kind,
    pub frame: Bytes,
    /// Weak, so that a letter does not keep its sender's socket open.
    pub sender: Weak<Member>,
    /// Of the client whose arrival this tells of.
    announced_on: Option<Arc<AtomicU64>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Holds one of its sender's places.
    Message,
    Connected,
    Disconnected,
}

impl Letter {
    pub fn new(kind: Kind, frame: Bytes, sender: &Arc<Member>) -> Self {
        let announced_on = (kind == Kind::Connected).then(|| sender.announced_on.clone());
        Self { kind, frame, sender: Arc::downgrade(sender), announced_on }
    }

    /// False for a second `connected` of one client on the backend connection with this number.
    pub fn is_news_on(&self, connection: u64) -> bool {
        self.announced_on
            .as_ref()
            .is_none_or(|last| last.swap(connection, Ordering::Relaxed) != connection)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.frame.len()
    }
}

impl Drop for Letter {
    fn drop(&mut self) {
        if let Some(sender) = self.sender.upgrade().filter(|_| self.kind == Kind::Message) {
            sender.places.add_permits(1);
        }
    }
}

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    /// For the one task that takes letters.
    changed: Notify,
    has_room: Notify,
}

#[derive(Default)]
struct State {
    letters: VecDeque<Letter>,
    bytes: usize,
    is_abandoned: bool,
    sealed_with: Option<Close>,
}

impl Backlog {
    /// Waits for a place, then queues a client's message. False if the backend is given up.
    pub async fn post_message(&self, frame: Bytes, sender: &Arc<Member>) -> bool {
        let Ok(place) = sender.places.acquire().await else { return false };
        while self.is_full() {
            let has_room = pin!(self.has_room.notified());
            if self.is_full() {
                has_room.await;
            }
        }
        place.forget();
        self.post(Letter::new(Kind::Message, frame, sender))
    }

    pub fn post(&self, letter: Letter) -> bool {
        let mut state = self.state.lock();
        if state.is_abandoned {
            return false;
        }
        state.bytes += letter.size();
        state.letters.push_back(letter);
        self.changed.notify_one();
        true
    }

    /// Puts letters ahead of all others.
    pub fn put_first(&self, letters: impl DoubleEndedIterator<Item = Letter>) {
        let mut state = self.state.lock();
        for letter in letters.rev() {
            state.bytes += letter.size();
            state.letters.push_front(letter);
        }
    }

    /// The next letters, or the close to send once there will be no more.
    pub async fn take(&self) -> Result<Vec<Letter>, Close> {
        loop {
            match self.take_now() {
                Some(taken) => return taken,
                None => self.changed.notified().await,
            }
        }
    }

    fn take_now(&self) -> Option<Result<Vec<Letter>, Close>> {
        let mut state = self.state.lock();
        if state.letters.is_empty() {
            state.letters.shrink_to(64);
            return state.sealed_with.clone().map(Err);
        }
        let (mut batch, before) = (Vec::new(), state.bytes);
        while before - state.bytes < MAX_BATCH_BYTES
            && let Some(letter) = state.letters.pop_front()
        {
            state.bytes -= letter.size();
            batch.push(letter);
        }
        if before >= MAX_BYTES {
            self.has_room.notify_waiters();
        }
        Some(Ok(batch))
    }

    /// Says that no more letters will come.
    pub fn seal(&self, close: Close) {
        self.state.lock().sealed_with = Some(close);
        self.changed.notify_one();
    }

    pub async fn sealed(&self) {
        self.until(|state| state.sealed_with.is_some()).await;
    }

    pub async fn occupied(&self) {
        self.until(|state| !state.letters.is_empty()).await;
    }

    async fn until(&self, condition: impl Fn(&State) -> bool) {
        while !condition(&self.state.lock()) {
            self.changed.notified().await;
        }
    }

    /// Refuses letters from now on, and hands back those that wait.
    pub fn abandon(&self) -> VecDeque<Letter> {
        let mut state = self.state.lock();
        (state.is_abandoned, state.bytes) = (true, 0);
        self.has_room.notify_waiters();
        std::mem::take(&mut state.letters)
    }

    /// Says whether it had been abandoned.
    pub fn reopen(&self) -> bool {
        std::mem::take(&mut self.state.lock().is_abandoned)
    }

    pub fn is_sealed(&self) -> bool {
        self.state.lock().sealed_with.is_some()
    }

    pub fn is_abandoned(&self) -> bool {
        self.state.lock().is_abandoned
    }

    pub fn is_full(&self) -> bool {
        self.state.lock().bytes >= MAX_BYTES
    }
}
