//! Loads one plugin with no gateway around it.

use std::path::Path;

use anyhow::Context;

use super::{Catalog, Chain};
use crate::config::{self, Attachment, Config, Named, PluginUse, Problems, read::Setting};
use crate::setup::{Kept, Setup};
use crate::shared::Shared;

/// It has the grants that `declaration` gives it, and the root's defaults. Its file names it.
pub async fn load_alone(declaration: config::Plugin) -> anyhow::Result<Chain> {
    let name = declaration.path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let mut setup = Setup::new(Path::new(""), true, Kept::default());
    setup.problems = Problems::new(declaration.path.display());
    let attachment = PluginUse { name: name.clone(), config: None, at: declaration.at.clone() };

    let mut config = Config::absent().context("a root key has no default")?;
    config.plugins.0 = Named(vec![(name, declaration)]);
    config.extra_config.plugins.push(Attachment(attachment));
    let load = move || {
        let shared = Shared::new(&config, &mut setup);
        let chain = Catalog::load(&config, &shared, &mut setup).into_root_chain();
        if setup.problems.has_errors() { Err(setup.problems) } else { Ok(chain) }
    };
    Ok(tokio::task::spawn_blocking(load).await??)
}
