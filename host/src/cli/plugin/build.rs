//! `weir plugin build`, which runs the same shell functions as the checkout's `plugins/build`.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};

const SCRIPT: &str = concat!(
    "set -euo pipefail\n",
    include_str!("../../../scripts/lib.sh"),
    include_str!("../../../scripts/wasm.sh"),
    r#"prepare_compiler "${CARGO_TARGET_DIR:-$1/target}/wasm""#,
    "\n",
    r#"compile_into "$1/target/plugins" --manifest-path "$1/Cargo.toml""#,
);

pub fn compile(folder: &Path) -> anyhow::Result<()> {
    ensure!(
        folder.join("Cargo.toml").is_file(),
        "there is no Cargo.toml in {}; `weir plugin new NAME` makes a crate",
        folder.display()
    );
    let error =
        Command::new("bash").args(["-c", SCRIPT, "weir"]).arg(folder.canonicalize()?).exec();
    Err(error).context("cannot run bash")
}
