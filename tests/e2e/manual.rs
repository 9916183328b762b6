//! The README and the manual are true.

use std::fs;
use std::path::{Path, PathBuf};

use weir_tests::*;

fn pages() -> Vec<(PathBuf, String)> {
    let manual =
        fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = manual.filter(|path| path.extension().is_some_and(|ending| ending == "md"));
    let read = |path: PathBuf| (path.clone(), fs::read_to_string(path).unwrap());
    paths.chain([repository().join("README.md")]).map(read).collect()
}

/// The texts between each `start` and the next `end`.
fn between<'a>(text: &'a str, start: &'a str, end: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(start).skip(1).filter_map(move |rest| Some(rest.split_once(end)?.0))
}

#[tokio::test]
async fn every_config_in_them_is_valid() {
    let mut count = 0;
    for (path, page) in pages() {
        for config in between(&page, "```json\n", "```") {
            let names = between(config, "${", "}").filter(|name| !name.contains(":-"));
            let setup = names.fold(Setup::from_file("weir.json", config), |setup, name| {
                setup.env(name, "example")
            });

            let outcome = setup.check(&["--config-only", "--strict"]).await;

            assert_eq!(
                outcome.code,
                Some(0),
                "in {}:\n{config}\n{}",
                path.display(),
                outcome.stderr
            );
            count += 1;
        }
    }
    assert!(count > 0);
}

#[test]
fn every_link_in_them_leads_somewhere() {
    let has_heading = |file: &Path, anchor: &str| {
        let slug = |heading: &str| {
            let kept = heading
                .trim()
                .chars()
                .filter(|letter| letter.is_alphanumeric() || " -_".contains(*letter));
            kept.collect::<String>().to_lowercase().replace(' ', "-")
        };
        let page = fs::read_to_string(file).unwrap();
        page.lines()
            .filter(|line| line.starts_with('#'))
            .any(|line| slug(line.trim_start_matches('#')) == anchor)
    };
    for (path, page) in pages() {
        for link in between(&page, "](", ")").filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let file = if file.is_empty() { path.clone() } else { path.with_file_name(file) };

            assert!(
                file.exists() && (anchor.is_empty() || has_heading(&file, anchor)),
                "{link} in {}",
                path.display()
            );
        }
    }
}
