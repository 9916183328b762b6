//! `weir plugin inspect`.

use std::fmt::Write;
use std::path::Path;

use crate::cli::output;
use crate::plugin::{Hook, PACKAGE};

pub fn print(file: &Path) -> anyhow::Result<()> {
    let (wasm, compiled) = super::load(file)?;
    let mut text = format!("size    {} bytes\nsha256  {}\n", wasm.bytes.len(), wasm.sha256);

    text += "\nhooks\n";
    for hook in Hook::all().filter(|hook| compiled.hooks().any(|it| it == *hook)) {
        writeln!(text, "  {}", hook.name())?;
    }

    text += "\nimports\n";
    let (own, wasi): (Vec<_>, Vec<_>) =
        compiled.imports().into_iter().partition(|(name, _)| name.starts_with(PACKAGE));
    for (interface, functions) in own {
        writeln!(text, "  {interface}")?;
        for function in functions {
            writeln!(text, "    {}", readable(&function))?;
        }
    }
    // The standard library imports these whether or not the plugin uses them.
    for (interface, _) in wasi {
        writeln!(text, "  {interface}")?;
    }
    output(text)
}

/// Turns `[method]request.path` into `request.path`, and `[constructor]call` into `call.new`.
fn readable(function: &str) -> String {
    match function.split_once(']') {
        Some(("[constructor", resource)) => format!("{resource}.new"),
        Some((_, name)) => name.into(),
        None => function.into(),
    }
}
