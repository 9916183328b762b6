//! What every part is handed while a config is built into a gateway.
//!
//! Building opens no connection and changes nothing that is running: `weir check` builds too, and a
//! reload that finds an error throws its build away.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::config::{Located, Problems};
use crate::telemetry::{Meter, Probe, Registry, Subject, Vital};

/// Something that runs beside requests for as long as the config names it.
pub trait Service: Send + Sync {
    /// Its state, if readiness depends on it.
    fn vital(&self) -> Option<Arc<Vital>> {
        None
    }

    /// Waited for before the gateway listens; an error stops the start. `run` has been called by then.
    fn required_at_startup(&self) -> BoxFuture<'_, Result<(), String>> {
        Box::pin(async { Ok(()) })
    }

    /// Called once. After `stop`, it finishes what is in flight and returns.
    fn run(self: Arc<Self>, stop: CancellationToken) -> BoxFuture<'static, ()>;
}

/// State that outlives a reload, by its type and name, with the settings that it was made from.
#[derive(Clone, Default)]
pub struct Kept(HashMap<(TypeId, String), Arc<dyn Any + Send + Sync>>);

pub struct Setup {
    pub problems: Problems,
    folder: PathBuf,
    /// False under `check --config-only`.
    reads_files: bool,
    previous: Kept,
    pub built: Built,
}

/// What a build leaves for the gateway to act on.
#[derive(Default)]
pub struct Built {
    pub kept: Kept,
    pub services: Vec<Arc<dyn Service>>,
    pub metrics: Registry,
    /// The files that it read, which `--watch` follows.
    pub files: Vec<PathBuf>,
    /// Run when this config goes live, to hand kept state its new surroundings.
    pub on_commit: Vec<Box<dyn FnOnce() + Send>>,
    /// One for each endpoint, then one for each agent.
    pub outlines: Vec<Outline>,
}

/// The names of what a route runs before its backends, in order, for `weir routes`.
pub struct Outline {
    pub guards: Vec<&'static str>,
    pub plugins: Vec<String>,
}

impl Setup {
    pub fn new(config_file: &Path, reads_files: bool, previous: Kept) -> Self {
        Self {
            problems: Problems::new(config_file.display()),
            folder: config_file.parent().map(Path::to_owned).unwrap_or_default(),
            reads_files,
            previous,
            built: Built { files: vec![config_file.to_owned()], ..Built::default() },
        }
    }

    /// Reads a file beside the config. `None` means that the error is reported, or that no file is read.
    pub fn read_beside_config(&mut self, path: &Located<PathBuf>) -> Option<Vec<u8>> {
        self.read(self.folder.join(&path.value), path)
    }

    /// Like [`read_beside_config`](Self::read_beside_config), but falls back on the working
    /// directory, where KrakenD looks.
    pub fn read_file(&mut self, path: &Located<PathBuf>) -> Option<Vec<u8>> {
        match self.folder.join(&path.value).exists() || !path.exists() {
            true => self.read_beside_config(path),
            false => self.read(path.value.clone(), path),
        }
    }

    fn read(&mut self, file: PathBuf, named_by: &Located<PathBuf>) -> Option<Vec<u8>> {
        if !self.reads_files {
            return None;
        }
        let bytes = std::fs::read(&file)
            .map_err(|error| format!("cannot read {}: {error}", file.display()));
        self.built.files.push(file);
        self.problems.check(&named_by.at, bytes)
    }

    /// The state of this type and name from the running config, if its settings were the same;
    /// otherwise a new one.
    pub fn keep<S, T>(&mut self, name: &str, settings: &S, make: impl FnOnce() -> T) -> Arc<T>
    where
        S: Clone + PartialEq + Send + Sync + 'static,
        T: Send + Sync + 'static,
    {
        self.try_keep(name, settings, |_| Some(make())).expect("`make` returned a value")
    }

    /// Like [`keep`](Self::keep), for state whose making can report an error.
    pub fn try_keep<S, T>(
        &mut self,
        name: &str,
        settings: &S,
        make: impl FnOnce(&mut Self) -> Option<T>,
    ) -> Option<Arc<T>>
    where
        S: Clone + PartialEq + Send + Sync + 'static,
        T: Send + Sync + 'static,
    {
        let key = (TypeId::of::<T>(), name.to_owned());
        let existing = [&self.built.kept, &self.previous].into_iter().find_map(|kept| {
            let (made_from, state) = kept.0.get(&key)?.downcast_ref::<(S, Arc<T>)>()?;
            (made_from == settings).then(|| state.clone())
        });
        let state = existing.or_else(|| make(self).map(Arc::new))?;
        self.built.kept.0.insert(key, Arc::new((settings.clone(), state.clone())));
        Some(state)
    }

    /// `None` if the config wants no telemetry of this subject. Its counts carry on over a reload.
    pub fn probe(&mut self, subject: Subject) -> Option<Box<Probe>> {
        let is_measured = self.built.metrics.measures(&subject);
        let meter = is_measured.then(|| self.keep(&format!("{subject:?}"), &(), Meter::default));
        self.built.metrics.probe(subject, meter)
    }

    /// Runs a service while this config is live. One that was [kept](Self::keep) carries on undisturbed.
    pub fn run(&mut self, service: Arc<dyn Service>) {
        self.built.services.push(service);
    }

    pub fn on_commit(&mut self, action: impl FnOnce() + Send + 'static) {
        self.built.on_commit.push(Box::new(action));
    }
}
