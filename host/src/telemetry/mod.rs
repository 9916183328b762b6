//! What the gateway tells its operators.

mod health;
pub mod log;
mod plugin_metrics;
mod registry;
mod vital;

pub use health::Health;
pub use plugin_metrics::PluginMetrics;
pub use registry::{Figure, Figures, Kind, Registry};
pub use vital::{Vital, VitalKind};
