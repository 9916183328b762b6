//! The `context` interface.

use super::{Error, State, wit};

const MAX_ENTRIES: usize = 64;
const MAX_BYTES: usize = 64 << 10;

impl wit::context::Host for State {
    fn get(&mut self, key: String) -> Option<Vec<u8>> {
        match self.scene.context_writes.iter().find(|(written, _)| *written == key) {
            Some((_, value)) => value.clone(),
            None => self.scene.request.context.get(&key),
        }
    }

    fn set(&mut self, key: String, value: Option<Vec<u8>>) -> Result<(), Error> {
        self.check_not_configuring()?;
        let (context, writes) = (&self.scene.request.context, &mut self.scene.context_writes);
        if let Some(value) = &value {
            let is_unwritten = |kept: &str| writes.iter().all(|(written, _)| written != kept);
            let mut others = context.sizes(|kept| kept != key && is_unwritten(kept));
            let written = writes.iter().filter(|(written, _)| *written != key);
            others
                .extend(written.filter_map(|(key, value)| Some(key.len() + value.as_ref()?.len())));
            let bytes = others.iter().sum::<usize>() + key.len() + value.len();
            if others.len() >= MAX_ENTRIES || bytes > MAX_BYTES {
                return Err(Error::Limit(format!(
                    "a context holds {MAX_ENTRIES} entries, of {MAX_BYTES} bytes in all"
                )));
            }
        }
        writes.retain(|(written, _)| *written != key);
        // Only a key that is there needs removing, which bounds the removals too.
        if value.is_some() || context.get(&key).is_some() {
            writes.push((key, value));
        }
        Ok(())
    }
}
