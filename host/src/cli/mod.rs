//! The command line.

mod check;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::{Overrides, Problems};
use crate::gateway::{self, Source};

/// A programmable API gateway with WebAssembly plugins, configured like KrakenD.
#[derive(Parser)]
#[command(name = "weir", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serves a config until SIGTERM or Ctrl-C; SIGHUP reloads it
    Run(RunArgs),
    /// Checks a config and its plugins, without opening any connection
    Check(check::CheckArgs),
}

#[derive(Args)]
struct ConfigArgs {
    /// The config: JSON, YAML or TOML
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Logs in detail and serves /__debug/
    #[arg(short, long, action = clap::ArgAction::Count)]
    debug: u8,
    /// Listens on this port, whatever the config says
    #[arg(short, long)]
    port: Option<u16>,
}

impl ConfigArgs {
    fn source(&self) -> Source {
        let overrides = Overrides { port: self.port, debug: self.debug > 0 };
        Source { path: self.config.clone(), overrides }
    }
}

#[derive(Args)]
struct RunArgs {
    #[command(flatten)]
    config: ConfigArgs,
}

pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Run(args) => gateway::run(args.config.source()),
        Command::Check(args) => check::check(&args),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    match error.downcast_ref::<Problems>() {
        Some(problems) => eprint!("{problems}"),
        None => eprintln!("error: {error:#}"),
    }
    ExitCode::FAILURE
}
