//! A reply while it is rearranged, opened only where a path leads.

use crate::json::{Json, Key};

pub const ANY: Key = Key::from_static("*");

pub type Path = Vec<Key>;

/// An array's items keep their first index through all steps, as in KrakenD: deleting `a.0` and
/// then `a.1` removes the first two.
pub enum Node {
    Closed(Json),
    Open(Branch),
}

#[derive(Default)]
pub struct Branch {
    children: Vec<(Key, Node)>,
    is_array: bool,
    has_lost_child: bool,
}

impl Node {
    /// `None` for a scalar.
    fn open(&mut self) -> Option<&mut Branch> {
        if let Self::Closed(json) = self {
            let (children, is_array): (Vec<_>, _) = match json.open() {
                Json::Object(object) => (std::mem::take(object).into_iter().collect(), false),
                Json::Array(items) => (indexes().zip(std::mem::take(items)).collect(), true),
                Json::Raw(_) => return None,
            };
            let children = children.into_iter().map(|(key, json)| (key, Self::Closed(json)));
            *self = Self::Open(Branch {
                children: children.collect(),
                is_array,
                has_lost_child: false,
            });
        }
        match self {
            Self::Open(branch) => Some(branch),
            Self::Closed(_) => None,
        }
    }

    pub fn close(self) -> Json {
        match self {
            Self::Closed(json) => json,
            Self::Open(branch) if branch.children.is_empty() && branch.has_lost_child => Json::NULL,
            Self::Open(Branch { children, is_array: true, .. }) => {
                Json::Array(children.into_iter().map(|(_, item)| item.close()).collect())
            }
            Self::Open(Branch { children, .. }) => {
                Json::Object(children.into_iter().map(|(key, item)| (key, item.close())).collect())
            }
        }
    }

    /// Calls `action` with each container that matches, and the path to it.
    pub fn visit(
        &mut self,
        pattern: &[Key],
        trail: &mut Path,
        action: &mut impl FnMut(&mut Branch, &[Key]),
    ) {
        let Some(branch) = self.open() else { return };
        let Some((wanted, rest)) = pattern.split_first() else { return action(branch, trail) };
        for (key, child) in &mut branch.children {
            if *wanted == ANY || key == wanted {
                trail.push(key.clone());
                child.visit(rest, trail, action);
                trail.pop();
            }
        }
    }

    fn branch_at(&mut self, path: &[Key]) -> Option<&mut Branch> {
        path.iter().try_fold(self.open()?, |branch, key| {
            let index = branch.position(key)?;
            branch.children[index].1.open()
        })
    }

    /// Makes the objects on the way, in place of any scalar there.
    pub fn put(&mut self, path: &[Key], node: Self) {
        if path.is_empty() {
            return *self = node;
        }
        if self.open().is_none() {
            *self = Self::Open(Branch::default());
        }
        if let Self::Open(branch) = self {
            branch.put(path, node);
        }
    }

    pub fn append(&mut self, from: &[Key], to: &[Key]) -> Option<()> {
        let are_arrays = self.branch_at(from)?.is_array && self.branch_at(to)?.is_array;
        let (last, parents) = from.split_last().filter(|_| are_arrays && !to.starts_with(from))?;
        let added = std::mem::take(&mut self.branch_at(parents)?.take(last)?.open()?.children);
        let items = &mut self.branch_at(to)?.children;
        items.extend(added);
        items.iter_mut().zip(indexes()).for_each(|((key, _), index)| *key = index);
        Some(())
    }
}

impl Branch {
    fn position(&self, key: &Key) -> Option<usize> {
        // An item is nearly always at its index, which keeps a step over a long array linear.
        let guess = key.as_str().parse::<usize>().ok();
        guess
            .filter(|index| self.children.get(*index).is_some_and(|(name, _)| name == key))
            .or_else(|| self.children.iter().position(|(name, _)| name == key))
    }

    pub fn take(&mut self, key: &Key) -> Option<Node> {
        let index = self.position(key)?;
        self.has_lost_child = true;
        Some(self.children.remove(index).1)
    }

    pub fn delete(&mut self, pattern: &Key) {
        let before = self.children.len();
        self.children.retain(|(key, _)| *pattern != ANY && key != pattern);
        self.has_lost_child |= self.children.len() < before;
    }

    pub fn rename(&mut self, old: &Key, new: &Key) {
        let Some(index) = self.position(old).filter(|_| old != new) else { return };
        let replaced = self.position(new).filter(|_| !self.is_array);
        self.children[index].0 = new.clone();
        if let Some(replaced) = replaced {
            self.children.remove(replaced);
        }
    }

    pub fn put(&mut self, path: &[Key], node: Node) {
        let Some((key, rest)) = path.split_first() else { return };
        let index = self.position(key).unwrap_or_else(|| {
            self.children.push((key.clone(), Node::Closed(Json::NULL)));
            self.children.len() - 1
        });
        self.children[index].1.put(rest, node);
    }
}

fn indexes() -> impl Iterator<Item = Key> {
    (0_usize..).map(|index| index.to_string().as_str().into())
}
