//! Which calls a config wants measured and traced.

use super::Subject;
use crate::config::{Attribute, Config, Layer};

#[derive(Default)]
pub struct Scope {
    /// Something shows or exports metrics.
    pub has_readers: bool,
    entries: Wishes,
    backends: Wishes,
    plugins: Wishes,
    skipped_paths: Vec<String>,
}

#[derive(Default)]
pub struct Wishes {
    pub has_metrics: bool,
    pub has_spans: bool,
    pub labels: Vec<Attribute>,
    pub span_attributes: Vec<Attribute>,
}

impl Wishes {
    fn all() -> Self {
        Self { has_metrics: true, has_spans: true, ..Self::default() }
    }

    fn of(layer: &Layer) -> Self {
        Self {
            has_metrics: !layer.disable_metrics,
            has_spans: !layer.disable_traces,
            labels: layer.metrics_static_attributes.clone(),
            span_attributes: layer.traces_static_attributes.clone(),
        }
    }
}

impl Scope {
    pub fn new(config: &Config) -> Self {
        let extra = &config.extra_config;
        let mut scope = Self {
            has_readers: config.admin.is_some(),
            entries: Wishes::all(),
            backends: Wishes::all(),
            plugins: Wishes::all(),
            skipped_paths: Vec::new(),
        };
        if let Some(settings) = &extra.open_telemetry {
            let (exporters, layers) = (&settings.exporters, &settings.layers);
            scope.has_readers |= exporters.otlp.iter().any(|it| !it.disable_metrics)
                || exporters.prometheus.iter().any(|it| !it.disable_metrics);
            scope.entries = Wishes::of(&layers.global);
            scope.plugins = Wishes::of(&layers.proxy);
            scope.backends = Wishes {
                has_metrics: !layers.backend.metrics.disable_stage,
                has_spans: !layers.backend.traces.disable_stage,
                labels: layers.backend.metrics.static_attributes.clone(),
                span_attributes: layers.backend.traces.static_attributes.clone(),
            };
            scope.skipped_paths = settings.skip_paths.clone();
        }
        if let Some(settings) = &extra.metrics {
            scope.has_readers |= !settings.endpoint_disabled;
            scope.entries.has_metrics &= !settings.router_disabled;
            scope.plugins.has_metrics &= !settings.proxy_disabled;
            scope.backends.has_metrics &= !settings.backend_disabled;
        }
        scope
    }

    pub fn wishes(&self, subject: &Subject) -> &Wishes {
        match subject {
            Subject::Route { .. } | Subject::Agent(_) => &self.entries,
            Subject::Backend { .. } => &self.backends,
            Subject::Plugin { .. } => &self.plugins,
        }
    }

    /// Whether it is an endpoint of `skip_paths`, or the backend of one.
    pub fn skips(&self, subject: &Subject) -> bool {
        let path = match subject {
            Subject::Route { path, .. } => Some(&**path),
            Subject::Backend { route, .. } => route.split_once(' ').map(|(_, path)| path),
            _ => None,
        };
        self.skipped_paths.iter().any(|skipped| Some(&**skipped) == path)
    }
}
