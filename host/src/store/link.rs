//! The connection to Redis. While Redis is away calls fail at once, and one task keeps trying.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, FromRedisValue, RedisResult, ScriptInvocation};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::StoreError;
use crate::config;
use crate::setup::{Service, Setup};
use crate::telemetry::log::OneLine;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// So that a restart is usually noticed before a request meets it.
const PING_PERIOD: Duration = Duration::from_millis(500);

pub struct Redis {
    client: redis::Client,
    prefix: String,
    timeout: Duration,
    state: watch::Sender<State>,
}

enum State {
    Starting,
    Up(Arc<MultiplexedConnection>),
    Away,
}

impl Redis {
    /// `None` if the config names none, or an error was reported.
    pub fn new(settings: &config::Store, setup: &mut Setup) -> Option<Arc<Self>> {
        let url = settings.redis.as_ref().filter(|url| !url.expose().trim().is_empty())?;
        if settings.timeout.is_zero() {
            setup.problems.error(&settings.at.key("timeout"), "must be more than 0");
        }
        // The library's own message could quote the password.
        let client = redis::Client::open(url.expose().trim())
            .map_err(|_| "expected a URL such as redis://user:password@host:6379/0");
        let client = setup.problems.check(&url.at, client)?;
        let redis = setup.keep("", settings, || Self {
            client,
            prefix: settings.prefix.clone(),
            timeout: settings.timeout,
            state: watch::Sender::new(State::Starting),
        });
        setup.run(redis.clone());
        Some(redis)
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }

    pub async fn invoke<T: FromRedisValue>(
        &self,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, StoreError> {
        let away = || StoreError::Unavailable("Redis is away".into());
        let connection = self.connection().await.ok_or_else(away)?;
        let mut handle = (*connection).clone();
        self.attend(&connection, script.invoke_async(&mut handle)).await.ok_or_else(away)
    }

    async fn connection(&self) -> Option<Arc<MultiplexedConnection>> {
        let mut state = self.state.subscribe();
        let started = state.wait_for(|state| !matches!(state, State::Starting));
        match &*timeout(self.timeout, started).await.ok()?.ok()? {
            State::Up(connection) => Some(connection.clone()),
            _ => None,
        }
    }

    /// Any error gives the connection up: after a failover, only a new one finds the new primary.
    async fn attend<T>(
        &self,
        connection: &Arc<MultiplexedConnection>,
        command: impl Future<Output = RedisResult<T>>,
    ) -> Option<T> {
        let cause = match timeout(self.timeout, command).await {
            Ok(Ok(answer)) => return Some(answer),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no answer within {:?}", self.timeout),
        };
        self.give_up(&cause, |state| matches!(state, State::Up(it) if Arc::ptr_eq(it, connection)));
        None
    }

    fn give_up(&self, cause: &str, is_news: impl FnOnce(&State) -> bool) {
        let changed = self
            .state
            .send_if_modified(|state| is_news(state).then(|| *state = State::Away).is_some());
        if changed {
            tracing::warn!(
                "Redis at {} is away, so rate limits are local and the plugins' store fails: {}",
                self.client.get_connection_info().addr(),
                OneLine(cause)
            );
        }
    }

    async fn stay_connected(&self) {
        let options = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT.max(self.timeout)))
            .set_response_timeout(Some(self.timeout));
        loop {
            match self.client.get_multiplexed_async_connection_with_config(&options).await {
                Ok(connection) => self.serve_until_lost(connection).await,
                Err(error) => {
                    self.give_up(&error.to_string(), |state| matches!(state, State::Starting))
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn serve_until_lost(&self, mut handle: MultiplexedConnection) {
        let ping = redis::cmd("PING");
        // A server that wants a password, or is still loading, takes connections all the same.
        if let Err(error) = ping.exec_async(&mut handle).await {
            return self.give_up(&error.to_string(), |state| matches!(state, State::Starting));
        }
        let connection = Arc::new(handle.clone());
        self.state.send_replace(State::Up(connection.clone()));
        tracing::info!("connected to Redis at {}", self.client.get_connection_info().addr());

        let mut state = self.state.subscribe();
        while timeout(PING_PERIOD, state.wait_for(|it| matches!(it, State::Away))).await.is_err() {
            self.attend(&connection, ping.exec_async(&mut handle)).await;
        }
    }
}

impl Service for Redis {
    /// The connection outlasts `stop`, for the requests that are still in flight.
    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            stop.run_until_cancelled(self.stay_connected()).await;
        })
    }
}
