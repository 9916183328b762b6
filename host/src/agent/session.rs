//! One connection's work: hands deliveries to workers, and tells the broker their verdicts.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, FuturesUnordered, SelectAll};
use futures_util::{FutureExt, StreamExt};
use lapin::options::{BasicAckOptions, BasicRejectOptions};
use lapin::types::ShortString;
use lapin::{Channel, Connection, Consumer};
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::Agent;
use super::attempts::{Attempts, History};
use super::handler::Verdict;
use super::ledger::{Ack, Ledger};
use super::message::Message;
use super::pauses::{MAX_HELD, Pauses, Ticket, pause_after};
use super::workers::{Turn, Workers};
use crate::upstream::amqp::{Trouble, close, promptly};

const LAST_ACKS_TIMEOUT: Duration = Duration::from_secs(2);

/// From the consumer with this number; `None` is its end.
type Arrival = (u64, Option<lapin::Result<lapin::message::Delivery>>);

struct Done {
    turn: Turn,
    /// `None` if the message was acknowledged beforehand.
    ticket: Option<Ticket>,
    is_redelivered: bool,
    verdict: Verdict,
}

pub struct Session<'a> {
    agent: &'a Agent,
    attempts: &'a mut Attempts,
    connection: Connection,
    channel: Channel,
    /// The number and tag of the newest consumer. Older ones are read to their end.
    consumer: (u64, ShortString),
    arrivals: SelectAll<BoxStream<'static, Arrival>>,
    /// Bounded by the prefetch window.
    waiting: VecDeque<(Ticket, Message)>,
    workers: Workers,
    running: JoinSet<Done>,
    pauses: Pauses,
    ledger: Ledger,
    /// Acks and rejections on their way out, which no worker waits for. A rejection gives its tag.
    sending: FuturesUnordered<BoxFuture<'static, lapin::Result<Option<u64>>>>,
}

impl<'a> Session<'a> {
    pub async fn open(agent: &'a Agent, attempts: &'a mut Attempts) -> Result<Self, Trouble> {
        let queue = &agent.source.queue;
        let connection = agent.source.broker.connect(&agent.label).await?;
        let channel = promptly(connection.create_channel()).await?;
        promptly(queue.declare(&channel)).await?;
        let consumer = promptly(queue.consume(&channel, 0)).await?;
        Ok(Self {
            agent,
            attempts,
            connection,
            channel,
            consumer: (0, consumer.tag()),
            arrivals: stream::select_all([arrivals(0, consumer)]),
            waiting: VecDeque::new(),
            workers: Workers::default(),
            running: JoinSet::new(),
            pauses: Pauses::new(queue.prefetch(), Instant::now()),
            ledger: Ledger::default(),
            sending: FuturesUnordered::new(),
        })
    }

    /// Consumes until there is trouble, or until `stop`.
    pub async fn run(&mut self, stop: &CancellationToken) -> Option<Trouble> {
        let pings = ping(self.agent, self.channel.clone());
        tokio::select! {
            biased;
            () = stop.cancelled() => None,
            Err(trouble) = pings => Some(trouble),
            Err(trouble) = self.work() => Some(trouble),
        }
    }

    /// Takes no more, and finishes the messages in flight. Closing then requeues all the others.
    pub async fn finish(mut self) {
        let (channel, tag) = (self.channel.clone(), self.consumer.1.clone());
        let cancel =
            tokio::spawn(async move { channel.basic_cancel(tag, Default::default()).await });
        let mut patience = pin!(sleep(LAST_ACKS_TIMEOUT));
        while self.ledger.has_acks() || !self.running.is_empty() || !self.sending.is_empty() {
            self.send_acks();
            tokio::select! {
                Some(done) = self.running.join_next() => {
                    let _requeued_by_closing = self.conclude(done);
                    patience.set(sleep(LAST_ACKS_TIMEOUT));
                }
                Some(_lost_with_the_channel) = self.sending.next() => {}
                () = &mut patience, if self.running.is_empty() => break,
            }
        }
        close(&self.connection, &self.channel).await;
        cancel.abort();
    }

    async fn work(&mut self) -> Result<(), Trouble> {
        let agent = self.agent;
        let mut reloaded = pin!(agent.reloaded.notified());
        loop {
            let now = Instant::now();
            while let Some(tag) = self.pauses.release(now) {
                self.reject(tag, true);
            }
            if let Some(number) = self.pauses.renew_window(now) {
                self.replace_consumer(number).await?;
            }
            let due = self.start_waiting(now).into_iter().chain(self.pauses.next_due()).min();
            tokio::select! {
                biased;
                Some(sent) = self.sending.next() => sent?.into_iter().for_each(|tag| self.ledger.rejected(tag)),
                Some(done) = self.running.join_next() => self.conclude(done)?,
                Some(arrival) = self.arrivals.next() => self.receive(arrival)?,
                // Workers that are about to finish go first, so that their acks join these.
                () = tokio::task::yield_now(), if self.ledger.has_acks() && self.sending.is_empty() => self.send_acks(),
                () = async { sleep_until(due.unwrap_or(now)).await }, if due.is_some() => {}
                // It may have brought more workers, or a higher rate.
                () = &mut reloaded => reloaded.set(agent.reloaded.notified()),
            }
        }
    }

    fn receive(&mut self, (consumer, delivery): Arrival) -> Result<(), Trouble> {
        match delivery.transpose()? {
            Some(delivery) => {
                let ticket = Ticket { tag: delivery.delivery_tag, consumer };
                self.ledger.received(ticket.tag);
                self.waiting.push_back((ticket, delivery.into()));
            }
            None if consumer == self.consumer.0 => return Err(Trouble::cancelled()),
            None => {}
        }
        Ok(())
    }

    /// If messages are left waiting for `max_rate`, returns when the next may start.
    fn start_waiting(&mut self, now: Instant) -> Option<Instant> {
        while !self.waiting.is_empty() {
            let handler = self.agent.handler.load_full();
            let Some(turn) = self.workers.take(handler.pace, now) else {
                return self.workers.next_free(handler.pace);
            };
            let (ticket, message) = self.waiting.pop_front()?;
            let is_redelivered = message.is_redelivered;
            let history = match is_redelivered {
                true => self.attempts.take(message.fingerprint()),
                false => History::default(),
            };
            if handler.auto_ack {
                self.ack(ticket.tag);
            }
            self.agent.counts.in_flight.fetch_add(1, Relaxed);
            self.running.spawn(async move {
                let verdict = handler.handle(message, history).await;
                Done {
                    turn,
                    ticket: (!handler.auto_ack).then_some(ticket),
                    is_redelivered,
                    verdict,
                }
            });
        }
        None
    }

    fn conclude(&mut self, done: Result<Done, JoinError>) -> Result<(), Trouble> {
        self.agent.counts.in_flight.fetch_sub(1, Relaxed);
        // Its ticket went with it, so only a new connection brings its message back.
        let Done { turn, ticket, is_redelivered, verdict } =
            done.map_err(|error| Trouble::new(format!("a worker failed: {error}")))?;
        self.workers.give_back(turn);
        let Some(ticket) = ticket else { return Ok(()) };
        match verdict {
            Verdict::Ack => {
                self.ack(ticket.tag);
                if is_redelivered {
                    self.pauses.note_recovery();
                }
            }
            Verdict::Reject => self.reject(ticket.tag, false),
            Verdict::Requeue { fingerprint, history } => {
                self.attempts.remember(fingerprint, history);
                let now = Instant::now();
                let effort = turn.effort(self.agent.handler.load().pace, now);
                self.pauses.hold(ticket, pause_after(history.pauses), effort, now);
                if self.pauses.has_just_filled() {
                    tracing::warn!(
                        "{}: {MAX_HELD} failed messages are paused, so later ones wait behind them; \
                         if they can never succeed, set `max_attempts`",
                        self.agent.label
                    );
                }
            }
        }
        Ok(())
    }

    fn ack(&mut self, tag: u64) {
        self.agent.counts.acked.fetch_add(1, Relaxed);
        self.pauses.note_success();
        self.ledger.succeeded(tag);
    }

    /// Waits for the acks before these, which could otherwise be covered by them and then sent twice.
    fn send_acks(&mut self) {
        if !self.sending.is_empty() {
            return;
        }
        for Ack { tag, multiple } in self.ledger.take_acks() {
            let (channel, options) = (self.channel.clone(), BasicAckOptions { multiple });
            self.sending
                .push(async move { channel.basic_ack(tag, options).await.map(|()| None) }.boxed());
        }
    }

    fn reject(&mut self, tag: u64, requeue: bool) {
        let counts = &self.agent.counts;
        if requeue { &counts.requeued } else { &counts.rejected }.fetch_add(1, Relaxed);
        let (channel, options) = (self.channel.clone(), BasicRejectOptions { requeue });
        self.sending.push(
            async move { channel.basic_reject(tag, options).await.map(|()| Some(tag)) }.boxed(),
        );
    }

    /// The new one comes first, since a queue with `delete` goes with its last consumer.
    async fn replace_consumer(&mut self, number: u64) -> Result<(), Trouble> {
        let consumer = promptly(self.agent.source.queue.consume(&self.channel, number)).await?;
        let (_, old) = std::mem::replace(&mut self.consumer, (number, consumer.tag()));
        self.arrivals.push(arrivals(number, consumer));
        promptly(self.channel.basic_cancel(old, Default::default())).await
    }
}

fn arrivals(number: u64, consumer: Consumer) -> BoxStream<'static, Arrival> {
    consumer.map(Some).chain(stream::iter([None])).map(move |it| (number, it)).boxed()
}

/// Only the broker's answer is a sign of life. Setting the same limit again is the cheapest question.
async fn ping(agent: &Agent, channel: Channel) -> Result<(), Trouble> {
    loop {
        sleep(agent.source.connection.health_interval).await;
        agent.source.queue.limit(&channel).await?;
        agent.vital.report_alive();
    }
}
