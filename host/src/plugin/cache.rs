//! Compiled plugins, kept on disk so that a restart need not compile them again.
//!
//! An entry is native code that the gateway will run. So it is read only from a folder that no other
//! user can write to, and only if it matches the checksum that it was written with. Whatever goes
//! wrong here costs a compilation and nothing more.

use std::fs::{self, DirBuilder, File, Metadata};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use aws_lc_rs::digest::{self, Digest, SHA256, SHA256_OUTPUT_LEN};
use wasmtime::Engine;
use wasmtime::component::Component;

/// Past this, the entries that were used longest ago are removed.
const MAX_BYTES: u64 = 256 << 20;
const ENDING: &str = ".compiled";

pub struct Cache {
    folder: PathBuf,
    engine: Engine,
    /// Stands for wasmtime's version, its settings and the processor's features.
    engine_id: u64,
}

/// Where Weir may keep what it can make again. An empty `WEIR_CACHE_DIR` means nowhere.
fn home() -> Option<PathBuf> {
    if let Some(chosen) = std::env::var_os("WEIR_CACHE_DIR") {
        return (!chosen.is_empty()).then(|| chosen.into());
    }
    let absolute = |name| std::env::var_os(name).map(PathBuf::from).filter(|dir| dir.is_absolute());
    Some(
        absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")))?.join("weir"),
    )
}

impl Cache {
    pub fn open(engine: &Engine) -> Option<Self> {
        let folder = home()?.join("plugins");
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
        if let Err(error) = made.and_then(|()| check_private(&fs::metadata(&folder)?)) {
            tracing::info!("compiled plugins are not cached in {}: {error}", folder.display());
            return None;
        }
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Some(Self { folder, engine: engine.clone(), engine_id: hasher.finish() })
    }

    /// The component whose file has this SHA-256, from the cache or else from `compile`.
    pub fn get_or_compile(
        &self,
        sha256: &str,
        compile: impl FnOnce() -> anyhow::Result<Component>,
    ) -> anyhow::Result<Component> {
        let name = format!("{sha256}-{:016x}{ENDING}", self.engine_id);
        let path = self.folder.join(&name);
        match self.read(&name) {
            Ok(component) => return Ok(component),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => tracing::warn!("{} is compiled again: {error}", path.display()),
        }
        let component = compile()?;
        if let Err(error) = self.write(&name, &component) {
            tracing::info!("cannot write {}: {error}", path.display());
        }
        Ok(component)
    }

    fn read(&self, name: &str) -> io::Result<Component> {
        let file = File::open(self.folder.join(name))?;
        // Asked of the open file, so that it holds even if the folder has been swapped for another.
        check_private(&file.metadata()?)?;
        let mut entry = Vec::new();
        (&file).take(MAX_BYTES).read_to_end(&mut entry)?;
        let (_, code) = (entry.split_at_checked(SHA256_OUTPUT_LEN))
            .filter(|(written, code)| *written == checksum(name, code).as_ref())
            .ok_or_else(|| io::Error::other("it is damaged"))?;
        // Marks it as used. A read-only cache still serves.
        let _ = file.set_modified(SystemTime::now());

        #[expect(unsafe_code, reason = "wasmtime cannot verify native code")]
        // SAFETY: `code` is what `Component::serialize` returned: only this user can have written
        // the file, and the checksum shows that these bytes, a private copy, are unchanged.
        unsafe { Component::deserialize(&self.engine, code) }.map_err(io::Error::other)
    }

    fn write(&self, name: &str, component: &Component) -> io::Result<()> {
        let code = component.serialize().map_err(io::Error::other)?;
        // Private from the start, and renamed once whole, since gateways may share the folder.
        let mut draft = tempfile::Builder::new().suffix(ENDING).tempfile_in(&self.folder)?;
        draft.write_all(checksum(name, &code).as_ref())?;
        draft.write_all(&code)?;
        draft.persist(self.folder.join(name))?;
        trim(&self.folder, MAX_BYTES)
    }
}

/// Covers the name too, so that one plugin's code cannot pass for another's.
fn checksum(name: &str, code: &[u8]) -> Digest {
    let mut sum = digest::Context::new(&SHA256);
    sum.update(name.as_bytes());
    sum.update(code);
    sum.finish()
}

fn check_private(metadata: &Metadata) -> io::Result<()> {
    match metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o022 == 0 {
        true => Ok(()),
        false => Err(io::Error::other("another user could write to it")),
    }
}

fn trim(folder: &Path, mut room: u64) -> io::Result<()> {
    let describe = |entry: io::Result<fs::DirEntry>| {
        let entry = entry.ok()?;
        let metadata = entry.metadata().ok()?;
        let is_ours = entry.file_name().to_str()?.ends_with(ENDING);
        is_ours.then_some((metadata.modified().ok()?, metadata.len(), entry.path()))
    };
    let mut entries: Vec<_> = fs::read_dir(folder)?.filter_map(describe).collect();
    entries.sort();
    for (_, size, path) in entries.into_iter().rev() {
        match room.checked_sub(size) {
            Some(left) => room = left,
            // Another gateway may have removed it first.
            None => drop(fs::remove_file(path)),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn trimming_removes_the_oldest_entries_and_no_other_file() -> io::Result<()> {
        let folder = tempfile::tempdir()?;
        let names = ["notes.txt", "c.compiled", "a.compiled", "b.compiled"];
        for (second, name) in (1..).zip(names) {
            let file = File::create(folder.path().join(name))?;
            file.set_len(10)?;
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(second))?;
        }

        trim(folder.path(), 25)?;

        assert_eq!(names.map(|name| folder.path().join(name).exists()), [true, false, true, true]);
        Ok(())
    }
}
