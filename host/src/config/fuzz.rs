use super::syntax::Format;
use super::{Environment, Problems, parse};

/// A file gives a config, or says why not.
pub fn file(input: &[u8]) {
    for format in [Format::Json, Format::Yaml, Format::Toml] {
        let mut problems = Problems::new("file");
        let config = parse(input, format, &Environment::default(), &mut problems);
        assert!(config.is_some() || problems.to_string().contains("error: file"));
    }
}
