//! `proxy.flatmap_filter`: deletes, moves and appends, anywhere in a reply.

mod tree;

use crate::config::{FlatmapAction, FlatmapStep, Problems};
use crate::json::{Json, Key, Object};
use tree::{ANY, Node, Path};

pub struct Flatmap(Vec<Step>);

enum Step {
    Delete(Path),
    Move { from: Path, to: Path },
    Append { from: Path, to: Path },
}

impl Flatmap {
    pub fn new(settings: &[FlatmapStep], problems: &mut Problems) -> Option<Self> {
        let steps = settings.iter().filter_map(|step| problems.check(&step.at, compile(step)));
        Some(Self(steps.flatten().collect())).filter(|flatmap| !flatmap.0.is_empty())
    }

    pub fn apply(&self, data: Object) -> Object {
        let mut root = Node::Closed(Json::Object(data));
        self.0.iter().for_each(|step| step.apply(&mut root));
        match root.close() {
            Json::Object(data) => data,
            _ => Object::default(),
        }
    }
}

fn compile(step: &FlatmapStep) -> Result<Vec<Step>, String> {
    let paths: Vec<Path> =
        step.args.iter().map(|path| path.split('.').map(Key::from).collect()).collect();
    let name = step.action.as_str();
    if step.action == FlatmapAction::Delete {
        return match paths.is_empty() {
            true => Err("`del` needs a path in `args`".into()),
            false => Ok(paths.into_iter().map(Step::Delete).collect()),
        };
    }
    let [from, to] = <[Path; 2]>::try_from(paths)
        .map_err(|_| format!("`{name}` needs two paths in `args`: from and to"))?;
    if from.last() == Some(&ANY) || to.last() == Some(&ANY) {
        return Err(format!("the paths of `{name}` cannot end in `*`"));
    }
    if step.action == FlatmapAction::Move {
        return Ok(vec![Step::Move { from, to }]);
    }
    if from == to || to.iter().skip(from.len() - 1).any(|segment| *segment == ANY) {
        return Err(
            "`append` needs another array to add to, with `*` only where the first has a parent"
                .into(),
        );
    }
    Ok(vec![Step::Append { from, to }])
}

impl Step {
    fn apply(&self, root: &mut Node) {
        match self {
            Self::Delete(path) => {
                let Some((last, parents)) = path.split_last() else { return };
                root.visit(parents, &mut Vec::new(), &mut |parent, _| parent.delete(last));
            }
            Self::Move { from, to } => {
                let Some((last, parents)) = from.split_last() else { return };
                let mut lifted = Vec::new();
                root.visit(parents, &mut Vec::new(), &mut |parent, trail| match to
                    .get(parents.len()..)
                    .unwrap_or_default()
                {
                    [] => lifted.extend(parent.take(last).map(|it| (filled(to, trail), it))),
                    [name] => parent.rename(last, name),
                    inside => parent.take(last).into_iter().for_each(|it| parent.put(inside, it)),
                });
                lifted.into_iter().for_each(|(path, node)| root.put(&path, node));
            }
            Self::Append { from, to } => {
                let mut sources = Vec::new();
                root.visit(from, &mut Vec::new(), &mut |_, trail| sources.push(trail.to_vec()));
                for source in sources {
                    root.append(&source, &filled(to, &source));
                }
            }
        }
    }
}

/// Each `*` becomes the segment that the source has in its place.
fn filled(pattern: &[Key], source: &[Key]) -> Path {
    let fill = |(index, segment)| match source.get(index) {
        Some(matched) if segment == &ANY => Key::clone(matched),
        _ => Key::clone(segment),
    };
    pattern.iter().enumerate().map(fill).collect()
}
