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
        let size =
            |key: &str, value: &Option<Vec<u8>>| key.len() + value.as_ref().map_or(0, Vec::len);

        let mut others =
            context.sizes(|kept| kept != key && writes.iter().all(|(written, _)| written != kept));
        others.extend(
            writes
                .iter()
                .filter(|(written, _)| *written != key)
                .map(|(key, value)| size(key, value)),
        );
        if others.len() >= MAX_ENTRIES
            || others.iter().sum::<usize>() + size(&key, &value) > MAX_BYTES
        {
            return Err(Error::Limit(format!(
                "a context holds {MAX_ENTRIES} entries, of {MAX_BYTES} bytes in all"
            )));
        }
        writes.retain(|(written, _)| *written != key);
        writes.push((key, value));
        Ok(())
    }
}
