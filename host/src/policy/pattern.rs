//! Words what is wrong with a regular expression in a config.

/// The library draws the place over several lines, and names the cause on the last.
pub fn bad_pattern(error: regex::Error) -> String {
    let text = error.to_string();
    let cause = text.lines().last().unwrap_or_default().trim_start_matches("error: ");
    format!("not a regular expression: {cause}")
}
