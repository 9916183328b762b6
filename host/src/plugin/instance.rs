//! One instance of a plugin, and calls into it.

use std::pin::pin;
use std::sync::Arc;

use tokio::time::Instant;
use wasmtime::component::{Resource, TypedFunc};
use wasmtime::{Store, Trap};

use super::Hook;
use super::host::{Grants, State, amqp, http, max_written_body, websocket};
use super::limits::{Deadline, Exceeded, wall_time};
use super::runtime::Compiled;
use super::scene::Scene;

/// Memory never shrinks, so an instance that a large body has grown is not kept.
const MAX_KEPT_GROWTH: usize = 16 << 20;
/// What one call to the host may pass, beside a body.
const ARGUMENT_BYTES: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The hook returned an error, and its instance is sound.
    #[error("{0}")]
    Returned(String),
    #[error("{0}")]
    Trapped(String),
}

type Function<Arguments> = TypedFunc<Arguments, (Result<(), String>,)>;

enum Export {
    Configure(Function<(String,)>),
    Request(Function<(Resource<http::Request>,)>),
    Response(Function<(Resource<http::Request>, Resource<http::Response>)>),
    SocketOpen(Function<(Resource<websocket::Socket>, Resource<http::Request>)>),
    SessionOpen(Function<(Resource<websocket::Socket>, Resource<websocket::Credentials>)>),
    ClientMessage(Function<(Resource<websocket::Socket>, Resource<websocket::Envelope>)>),
    BackendMessage(Function<(Resource<websocket::Envelope>,)>),
    SocketClose(Function<(Resource<websocket::Socket>, u16)>),
    Delivery(Function<(Resource<amqp::Delivery>,)>),
}

pub struct Instance {
    store: Store<State>,
    exports: Vec<(Hook, Export)>,
    deadline: Deadline,
    settings: Arc<str>,
    memory_once_configured: usize,
}

impl Instance {
    /// Instantiates and configures, within the limits of one call that began at `started`.
    pub async fn new(
        compiled: &Compiled,
        grants: &Arc<Grants>,
        settings: &Arc<str>,
        started: Instant,
    ) -> Result<Self, Failure> {
        let mut store = Store::new(compiled.linked.engine(), State::new(grants.clone()));
        store.limiter(|state| &mut state.meter);
        store.epoch_deadline_callback(|mut store| store.data_mut().meter.on_tick());
        store.set_hostcall_fuel(max_written_body(grants).saturating_add(ARGUMENT_BYTES));
        store.set_epoch_deadline(1);

        store.data_mut().meter.begin_call(started);
        let deadline = store.data().meter.deadline();
        let exports = deadline.run(pin!(instantiate(compiled, &mut store))).await;
        let exports = explain(exports, store.data_mut())?;
        let mut instance = Self {
            store,
            exports,
            deadline,
            settings: settings.clone(),
            memory_once_configured: 0,
        };
        instance.call(Hook::Configure, started).await?;
        instance.memory_once_configured = instance.store.data().meter.memory();
        Ok(instance)
    }

    pub fn scene(&mut self) -> &mut Scene {
        &mut self.store.data_mut().scene
    }

    pub fn is_worth_keeping(&self) -> bool {
        self.store.data().meter.memory() <= self.memory_once_configured + MAX_KEPT_GROWTH
    }

    pub async fn call(&mut self, hook: Hook, started: Instant) -> Result<(), Failure> {
        let Some((_, export)) = self.exports.iter().find(|(exported, _)| *exported == hook) else {
            return Ok(());
        };
        let store = &mut self.store;
        store.set_epoch_deadline(1);
        store.data_mut().begin_call(hook, started);
        let result = {
            let call = pin!(async {
                match export {
                    Export::Configure(it) => {
                        it.call_async(store, (self.settings.to_string(),)).await
                    }
                    Export::Request(it) => it.call_async(store, (lent(),)).await,
                    Export::Response(it) => it.call_async(store, (lent(), lent())).await,
                    Export::SocketOpen(it) => it.call_async(store, (lent(), lent())).await,
                    Export::SessionOpen(it) => it.call_async(store, (lent(), lent())).await,
                    Export::ClientMessage(it) => it.call_async(store, (lent(), lent())).await,
                    Export::BackendMessage(it) => it.call_async(store, (lent(),)).await,
                    Export::SocketClose(it) => {
                        let code = store.data().scene.close_code;
                        it.call_async(store, (lent(), code)).await
                    }
                    Export::Delivery(it) => it.call_async(store, (lent(),)).await,
                }
            });
            self.deadline.run(call).await
        };
        explain(result, self.store.data_mut())?.0.map_err(Failure::Returned)
    }
}

/// A scene has one value of each kind, so a handle needs no table behind it.
fn lent<T: 'static>() -> Resource<T> {
    Resource::new_borrow(0)
}

async fn instantiate(
    compiled: &Compiled,
    store: &mut Store<State>,
) -> wasmtime::Result<Vec<(Hook, Export)>> {
    let instance = compiled.linked.instantiate_async(&mut *store).await?;
    let typed = |(hook, index): &(Hook, _)| {
        let store = &mut *store;
        let export = match hook {
            Hook::Configure => Export::Configure(instance.get_typed_func(store, index)?),
            Hook::Request => Export::Request(instance.get_typed_func(store, index)?),
            #[cfg(test)]
            Hook::Audited => Export::Request(instance.get_typed_func(store, index)?),
            Hook::Response => Export::Response(instance.get_typed_func(store, index)?),
            Hook::SocketOpen => Export::SocketOpen(instance.get_typed_func(store, index)?),
            Hook::SessionOpen => Export::SessionOpen(instance.get_typed_func(store, index)?),
            Hook::ClientMessage => Export::ClientMessage(instance.get_typed_func(store, index)?),
            Hook::BackendMessage => Export::BackendMessage(instance.get_typed_func(store, index)?),
            Hook::SocketClose => Export::SocketClose(instance.get_typed_func(store, index)?),
            Hook::Delivery => Export::Delivery(instance.get_typed_func(store, index)?),
        };
        Ok((*hook, export))
    };
    compiled.exports.iter().map(typed).collect()
}

fn explain<T>(result: Option<wasmtime::Result<T>>, state: &mut State) -> Result<T, Failure> {
    match result.transpose() {
        Ok(Some(value)) => {
            state.log_output();
            Ok(value)
        }
        ended => Err(trapped(ended.err(), state)),
    }
}

/// Turns a timeout (`None`) or a trap into one sentence, with the panic message if there was one.
#[cold]
fn trapped(error: Option<wasmtime::Error>, state: &mut State) -> Failure {
    let cause = match error {
        None => Exceeded::Time(wall_time(&state.grants.limits)).to_string(),
        Some(error) => match (error.downcast_ref::<Exceeded>(), error.downcast_ref::<Trap>()) {
            (Some(exceeded), _) => exceeded.to_string(),
            (_, Some(trap)) => trap.to_string(),
            _ => error.root_cause().to_string(),
        },
    };
    Failure::Trapped(match state.take_last_words().trim() {
        "" => cause,
        last_words => format!("{last_words} ({cause})"),
    })
}
