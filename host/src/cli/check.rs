//! `weir check`.

use clap::Args;

use super::{ConfigArgs, output};
use crate::gateway;

#[derive(Args)]
pub struct CheckArgs {
    #[command(flatten)]
    config: ConfigArgs,
    /// Reads no file but the config: no plugin, key or certificate
    #[arg(long)]
    config_only: bool,
    /// Turns warnings into errors
    #[arg(long)]
    strict: bool,
}

pub fn check(args: &CheckArgs) -> anyhow::Result<()> {
    let source = args.config.source();
    let mut warnings = gateway::build_offline(&source, !args.config_only)?.warnings;
    if args.strict && !warnings.is_empty() {
        warnings.treat_warnings_as_errors();
        return Err(warnings.into());
    }
    eprint!("{warnings}");
    output(format!("{} is valid\n", source.path.display()))
}
