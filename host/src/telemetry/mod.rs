//! What the gateway tells its operators.

pub mod log;
mod plugin_metrics;
mod vital;

pub use plugin_metrics::PluginMetrics;
pub use vital::{Vital, VitalKind};
