//! An endpoint's clients, indexed so that a message costs only as much as it has recipients.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use crate::message::{Envelope, Peer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(usize);

pub struct Directory<T> {
    entries: Vec<Option<Entry<T>>>,
    vacant: Vec<Slot>,
    /// By the hash of a URL or a session pair. Candidates are checked, so a collision does no harm.
    groups: HashMap<u64, HashSet<Slot>>,
    hasher: RandomState,
}

struct Entry<T> {
    client: T,
    /// Until it has one, no message finds it.
    peer: Option<Arc<Peer>>,
}

impl<T> Default for Directory<T> {
    fn default() -> Self {
        let (entries, vacant, groups, hasher) = Default::default();
        Self { entries, vacant, groups, hasher }
    }
}

impl<T> Directory<T> {
    pub fn add(&mut self, client: T) -> Slot {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.entries.push(None);
            Slot(self.entries.len() - 1)
        });
        self.entries[slot.0] = Some(Entry { client, peer: None });
        slot
    }

    /// Sets what filters are matched against.
    pub fn list(&mut self, slot: Slot, peer: Arc<Peer>) {
        self.unlist(slot);
        for key in keys(&self.hasher, Some(&peer.url), peer.session()) {
            self.groups.entry(key).or_default().insert(slot);
        }
        self.entries[slot.0].as_mut().expect("the slot is in use").peer = Some(peer);
    }

    pub fn remove(&mut self, slot: Slot) {
        self.unlist(slot);
        self.entries[slot.0] = None;
        self.vacant.push(slot);
        if self.vacant.len() == self.entries.len() {
            *self = Self::default();
        }
    }

    fn unlist(&mut self, slot: Slot) {
        let Some(peer) = self.entries[slot.0].as_mut().and_then(|it| it.peer.take()) else {
            return;
        };
        for key in keys(&self.hasher, Some(&peer.url), peer.session()) {
            let Some(group) = self.groups.get_mut(&key) else { continue };
            group.remove(&slot);
            if group.is_empty() {
                self.groups.remove(&key);
            } else if group.len() < group.capacity() / 8 {
                // Walking a set costs its capacity.
                group.shrink_to_fit();
            }
        }
    }

    /// Listed or not.
    pub fn all(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().flatten().map(|entry| &entry.client)
    }

    /// Visits the listed clients that match `url` and every pair of `session`.
    pub fn visit(&self, Envelope { url, session, .. }: &Envelope, mut visit: impl FnMut(&T)) {
        let pairs = || session.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        let matches = |peer: &Arc<Peer>| {
            url.as_ref().is_none_or(|url| *url == peer.url)
                && pairs().all(|pair| peer.session().any(|own| own == pair))
        };
        let mut consider = |entry: &Entry<T>| {
            if entry.peer.as_ref().is_some_and(matches) {
                visit(&entry.client);
            }
        };
        let groups = keys(&self.hasher, url.as_deref(), pairs()).map(|key| self.groups.get(&key));
        match groups.min_by_key(|group| group.map_or(0, HashSet::len)) {
            None => self.entries.iter().flatten().for_each(consider),
            Some(smallest) => (smallest.into_iter().flatten())
                .filter_map(|slot| self.entries[slot.0].as_ref())
                .for_each(&mut consider),
        }
    }
}

fn keys<'a>(
    hasher: &RandomState,
    url: Option<&'a str>,
    session: impl Iterator<Item = (&'a str, &'a str)>,
) -> impl Iterator<Item = u64> {
    url.map(|url| hasher.hash_one(url)).into_iter().chain(session.map(|it| hasher.hash_one(it)))
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_map, vec};
    use proptest::option;
    use proptest::prelude::*;

    use super::*;

    #[derive(Clone, Debug)]
    enum Step {
        List(String, Vec<(String, String)>),
        Remove,
        Send(Option<String>, Vec<(String, String)>),
    }

    fn steps() -> impl Strategy<Value = Vec<(usize, Step)>> {
        let pairs = |names| btree_map(names, "[0-2]", 0..3).prop_map(Vec::from_iter);
        let step = prop_oneof![
            ("/[ab]", pairs("[AB]")).prop_map(|(url, pairs)| Step::List(url, pairs)),
            Just(Step::Remove),
            (option::of("/[abc]"), pairs("A|B|uuid")).prop_map(|(url, it)| Step::Send(url, it)),
        ];
        vec((0..6_usize, step), 0..60)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_index_agrees_with_a_scan_and_ends_empty(steps in steps()) {
            let mut directory = Directory::default();
            let unlisted = directory.add(usize::MAX);
            let mut model = std::collections::BTreeMap::<usize, (Slot, Peer)>::new();
            for (id, step) in steps {
                match step {
                    Step::List(url, attributes) => {
                        let slot = model.get(&id).map_or_else(|| directory.add(id), |it| it.0);
                        let peer = Peer { uuid: id.to_string(), url, attributes };
                        directory.list(slot, Arc::new(peer.clone()));
                        model.insert(id, (slot, peer));
                    }
                    Step::Remove => model.remove(&id).iter().for_each(|it| directory.remove(it.0)),
                    Step::Send(url, session) => {
                        let mut expected = model.clone();
                        expected.retain(|_, (_, peer)| {
                            peer.attributes.push(("uuid".into(), peer.uuid.clone()));
                            url.iter().all(|url| *url == peer.url)
                                && session.iter().all(|pair| peer.attributes.contains(pair))
                        });
                        let mut found = Vec::new();
                        let filter = Envelope { url, session, ..Envelope::default() };
                        directory.visit(&filter, |id| found.push(*id));
                        found.sort_unstable();
                        prop_assert_eq!(found, Vec::from_iter(expected.into_keys()));
                    }
                }
            }
            model.values().for_each(|(slot, _)| directory.remove(*slot));
            prop_assert!(directory.groups.is_empty());
            directory.remove(unlisted);
            prop_assert!(directory.entries.is_empty());
        }
    }
}
