//! What was released of the WIT never changes, since compiled plugins depend on it.

use std::fs;

use weir_tests::*;

/// Each statement of a file after the names of the blocks around it. The cases of a variant or an
/// enum are one statement, so that an added case counts as a change.
fn declarations(wit: &str) -> Vec<String> {
    let code = wit.lines().map(|line| line.split("//").next().unwrap().trim());
    let code: Vec<_> =
        code.filter(|line| !line.starts_with("use ") && !line.starts_with("package ")).collect();
    let (mut blocks, mut found) = (Vec::new(), Vec::new());
    for piece in code.join(" ").split_inclusive(['{', '}', ';']) {
        let words: Vec<_> = piece.trim_end_matches(['{', '}', ';']).split_whitespace().collect();
        if piece.ends_with('{') {
            blocks.push(words.join(" "));
        } else if !words.is_empty() {
            found.push(format!("{} > {}", blocks.join(" > "), words.join(" ")));
        }
        if piece.ends_with('}') {
            blocks.pop();
        }
    }
    found
}

#[test]
fn every_released_declaration_is_still_there() {
    let files = fs::read_dir(repository().join("wit")).unwrap();
    let texts = files.map(|file| fs::read_to_string(file.unwrap().path()).unwrap());
    let present: Vec<_> = texts.flat_map(|text| declarations(&text)).collect();

    let released = include_str!("released.txt").lines();
    let changed: Vec<_> = released.filter(|line| !present.iter().any(|it| it == line)).collect();

    assert_eq!(changed, [""; 0]);
}

#[test]
fn the_package_stays_on_its_released_track() {
    assert_contains(include_str!("../../../wit/world.wit"), &["\npackage weir:plugin@0.1."]);
}
