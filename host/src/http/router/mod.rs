//! Matches a method and a raw path to a route.
//!
//! At each segment, fixed text beats a placeholder with text around it, which beats a bare
//! placeholder, which beats `/*`.

mod pattern;
mod tree;

use std::collections::BTreeSet;

use http::Method;

use crate::message::Params;
pub use pattern::Pattern;
use tree::{Captures, Tree};

struct Route<T> {
    /// `None` takes any.
    method: Option<Method>,
    pattern: Pattern,
    target: T,
}

pub struct Router<T> {
    routes: Vec<Route<T>>,
    /// Indexes into `routes`.
    exact: Tree<usize>,
    /// The same in lower case, for redirects.
    folded: Tree<usize>,
}

impl<T> Default for Router<T> {
    fn default() -> Self {
        Self { routes: Vec::new(), exact: Tree::default(), folded: Tree::default() }
    }
}

impl<T> Router<T> {
    /// Fails with the target of a route that takes the same requests.
    pub fn insert(
        &mut self,
        method: Option<Method>,
        pattern: Pattern,
        target: T,
    ) -> Result<(), &T> {
        let slot = self.exact.slot(&pattern);
        let overlaps =
            |other: &Option<Method>| other.is_none() || method.is_none() || *other == method;
        if let Some(&clash) = slot.iter().find(|&&index| overlaps(&self.routes[index].method)) {
            return Err(&self.routes[clash].target);
        }
        slot.push(self.routes.len());
        self.folded.slot(&pattern.to_lowercase()).push(self.routes.len());
        self.routes.push(Route { method, pattern, target });
        Ok(())
    }

    pub fn targets(&self) -> impl Iterator<Item = &T> {
        self.routes.iter().map(|route| &route.target)
    }

    pub fn find(&self, method: &Method, path: &str) -> Option<(&T, Params)> {
        let (route, captures) = self.exact.find(path, |indexes| self.choose(indexes, method))?;
        let values = values(path, captures).map(str::to_owned);
        Some((&route.target, Params::from_encoded(route.pattern.names.iter().cloned().zip(values))))
    }

    /// The path as a route spells it, if only the case of letters differs.
    pub fn find_in_any_case(&self, method: &Method, path: &str) -> Option<String> {
        let (route, captures) =
            self.folded.find(&path.to_ascii_lowercase(), |indexes| self.choose(indexes, method))?;
        Some(route.pattern.fill(values(path, captures)))
    }

    /// The declared methods of every route that matches the path.
    pub fn methods(&self, path: &str) -> BTreeSet<&str> {
        let mut methods = BTreeSet::new();
        self.exact.find(path, |indexes| {
            methods.extend(
                indexes
                    .iter()
                    .filter_map(|&index| self.routes[index].method.as_ref().map(Method::as_str)),
            );
            None::<()>
        });
        methods
    }

    fn choose(&self, indexes: &[usize], method: &Method) -> Option<&Route<T>> {
        let serving = |method: &Method| {
            let mut routes = indexes.iter().map(|&index| &self.routes[index]);
            routes.find(|route| route.method.as_ref().is_none_or(|own| own == method))
        };
        serving(method).or_else(|| (method == Method::HEAD).then(|| serving(&Method::GET))?)
    }
}

fn values(path: &str, captures: Captures) -> impl Iterator<Item = &str> {
    captures.into_iter().map(|range| path.get(range).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn router(paths: &[&'static str]) -> Router<&'static str> {
        let mut router = Router::default();
        for path in paths {
            assert!(router.insert(Some(Method::GET), Pattern::parse(path).unwrap(), *path).is_ok());
        }
        router
    }

    fn matched(router: &Router<&'static str>, path: &str) -> Option<(&'static str, Vec<String>)> {
        let (target, params) = router.find(&Method::GET, path)?;
        Some((target, params.iter().map(|(_, value)| value.into_owned()).collect()))
    }

    #[test]
    fn an_escape_does_not_lead_past_a_more_specific_route() {
        let router = router(&["/*", "/admin", "/t/{lang}.json", "/café"]);
        assert_eq!(matched(&router, "/%61dmin"), Some(("/admin", vec![])));
        assert_eq!(matched(&router, "/t/p%74%2Ejson"), Some(("/t/{lang}.json", vec!["pt".into()])));
        assert_eq!(matched(&router, "/caf%C3%A9"), Some(("/café", vec![])));
    }

    #[test]
    fn routes_that_differ_only_in_names_clash() {
        let mut router = router(&["/u/{id}"]);
        assert_eq!(
            router.insert(Some(Method::GET), Pattern::parse("/u/:name").unwrap(), ""),
            Err(&"/u/{id}")
        );
    }

    #[test]
    fn a_redirect_fixes_the_case_of_the_route_but_not_of_its_values() {
        let router = router(&["/Users/{id}/f/*"]);
        assert_eq!(
            router.find_in_any_case(&Method::GET, "/users/Ana/F/A/b").unwrap(),
            "/Users/Ana/f/A/b"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_was_captured_fills_the_pattern_back_to_the_path(path in "(/[abx.é%2Ee-]{0,6}){1,4}") {
            let router = router(&["/a/{x}", "/{x}.{y}-b/*", "/a{x}/{y}b", "/{x}/a/b", "/*"]);
            let (route, captures) = router.exact.find(&path, |indexes| router.choose(indexes, &Method::GET)).unwrap();
            let filled = route.pattern.fill(values(&path, captures));
            prop_assert_eq!(crate::message::url::decode(&filled), crate::message::url::decode(&path));
        }

        #[test]
        fn any_text_is_a_pattern_or_an_error(text in "/[a{}/*:%.é]{0,12}") {
            if let Ok(pattern) = Pattern::parse(&text) {
                let path = pattern.fill(pattern.names.iter().map(|_| "v"));
                let mut router = Router::default();
                prop_assert!(router.insert(None, pattern, ()).is_ok());
                prop_assert!(router.find(&Method::GET, &path).is_some());
            }
        }
    }
}
