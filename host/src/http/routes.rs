//! The routes of one config, and the answer to a request that matches none.

use std::sync::Arc;

use http::{HeaderValue, Method, StatusCode, header};

use super::Upgrader;
use super::built_in::BuiltIn;
use super::endpoint::Endpoint;
use super::errors::Errors;
use super::router::{Pattern, Router};
use crate::config::{self, Config, Location, Problems};
use crate::message::{Params, Request, Response};
use crate::pipeline::{Blueprint, Workshop};
use crate::plugin::Place;
use crate::policy::Cors;
use crate::telemetry::{Health, Probe, Subject};

pub struct Route {
    /// Such as `GET /users/{id}`.
    pub name: String,
    pub target: Target,
    /// Replaces the root's.
    pub cors: Option<Box<Cors>>,
    pub probe: Option<Box<Probe>>,
}

pub enum Target {
    Endpoint(Box<Endpoint>),
    Socket(Arc<dyn Upgrader>),
    BuiltIn(BuiltIn),
}

pub struct Routes {
    router: Router<Route>,
    settings: config::Router,
}

impl Routes {
    /// Starts with the built-in paths.
    pub fn new(config: &Config, health: &Arc<Health>, problems: &mut Problems) -> Self {
        let mut routes =
            Self { router: Router::default(), settings: config.extra_config.router.clone() };
        let at = &config.extra_config.router.at;
        for (method, path, built_in) in BuiltIn::all(config, health) {
            if let Some(pattern) = problems.check(at, Pattern::parse(path)) {
                let route = Route {
                    name: path.to_owned(),
                    target: Target::BuiltIn(built_in),
                    cors: None,
                    probe: None,
                };
                routes.insert(method, pattern, route, at, problems);
            }
        }
        routes
    }

    pub fn add_endpoint(&mut self, endpoint: &config::Endpoint, workshop: &mut Workshop) {
        self.add(endpoint, Place::Endpoint, workshop, |blueprint, workshop| {
            Some(Target::Endpoint(Box::new(Endpoint::new(endpoint, blueprint, workshop))))
        });
    }

    /// `make` returns `None` if it has reported an error.
    pub fn add_socket(
        &mut self,
        endpoint: &config::Endpoint,
        workshop: &mut Workshop,
        make: impl FnOnce(&Blueprint, &mut Workshop) -> Option<Arc<dyn Upgrader>>,
    ) {
        self.add(endpoint, Place::Socket, workshop, |blueprint, workshop| {
            make(blueprint, workshop).map(Target::Socket)
        });
    }

    fn add(
        &mut self,
        endpoint: &config::Endpoint,
        place: Place,
        workshop: &mut Workshop,
        make: impl FnOnce(&Blueprint, &mut Workshop) -> Option<Target>,
    ) {
        let (method, path) = (&endpoint.method.value, &endpoint.endpoint);
        let Some(pattern) = workshop.setup.problems.check(&path.at, Pattern::parse(path)) else {
            return;
        };
        let name = format!("{method} {}", path.value);
        let blueprint = Blueprint {
            name: &name,
            place,
            params: &pattern.names,
            backends: &endpoint.backend,
            extra: &endpoint.extra_config,
            timeout: endpoint.timeout,
            concurrent_calls: endpoint.concurrent_calls,
            input_headers: &endpoint.input_headers,
            input_query_strings: &endpoint.input_query_strings,
            passes_through: endpoint.output_encoding == Some(config::OutputEncoding::NoOp),
        };
        let cors = (endpoint.extra_config.cors.as_ref())
            .map(|cors| Box::new(Cors::new(cors, &mut workshop.setup.problems)));
        let subject = Subject::Route { path: path.value.clone(), method: method.to_string() };
        let probe = workshop.setup.probe(subject);
        if let Some(target) = make(&blueprint, workshop) {
            self.insert(
                Some(method.clone()),
                pattern,
                Route { name, target, cors, probe },
                &path.at,
                &mut workshop.setup.problems,
            );
        }
    }

    fn insert(
        &mut self,
        method: Option<Method>,
        pattern: Pattern,
        route: Route,
        at: &Location,
        problems: &mut Problems,
    ) {
        let name = route.name.clone();
        if let Err(other) = self.router.insert(method, pattern, route) {
            let kind = if matches!(other.target, Target::BuiltIn(_)) {
                "the built-in path"
            } else {
                "the endpoint"
            };
            problems.error(at, format!("{name} clashes with {kind} {}", other.name));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Route> {
        self.router.targets()
    }

    pub(super) fn find(&self, request: &Request) -> Option<(&Route, Params)> {
        self.find_as(&request.method, request)
    }

    /// The route that the request would take with this method.
    pub(super) fn find_as(&self, method: &Method, request: &Request) -> Option<(&Route, Params)> {
        match request.path() {
            path if self.settings.remove_extra_slash && path.contains("//") => {
                self.router.find(method, &single_slashes(path))
            }
            path => self.router.find(method, path),
        }
    }

    pub(super) fn answer_unmatched(&self, request: &Request, errors: &Errors) -> Response {
        if let Some(redirect) = self.redirect(request) {
            return redirect;
        }
        let methods = self.router.methods(request.path());
        let mut response = match &request.method {
            _ if methods.is_empty() => return errors.not_found(&self.settings.error_body),
            &Method::OPTIONS if self.settings.auto_options => Response::empty(StatusCode::OK),
            _ if self.settings.disable_handle_method_not_allowed => {
                return errors.not_found(&self.settings.error_body);
            }
            _ => errors.method_not_allowed(&self.settings.error_body),
        };
        let allow = HeaderValue::try_from(Vec::from_iter(methods).join(", "));
        response.headers.extend(allow.map(|allow| (header::ALLOW, allow)));
        response
    }

    fn redirect(&self, request: &Request) -> Option<Response> {
        let mut location = self.near_miss(&request.method, request.path())?;
        // Browsers read these as the start of another site's address.
        if location.starts_with("//") || location.starts_with("/\\") || location == request.path() {
            return None;
        }
        location.extend(request.target.query().into_iter().flat_map(|query| ["?", query]));
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let mut response = Response::empty(if is_read {
            StatusCode::MOVED_PERMANENTLY
        } else {
            StatusCode::TEMPORARY_REDIRECT
        });
        response.headers.insert(header::LOCATION, location.try_into().ok()?);
        Some(response)
    }

    fn near_miss(&self, method: &Method, path: &str) -> Option<String> {
        let other_ending = |path: &str| {
            let toggled =
                || path.strip_suffix('/').map_or_else(|| format!("{path}/"), str::to_owned);
            (!self.settings.disable_redirect_trailing_slash).then(toggled)
        };
        other_ending(path).filter(|path| self.router.find(method, path).is_some()).or_else(|| {
            let cleaned =
                (!self.settings.disable_redirect_fixed_path).then(|| single_slashes(path))?;
            let in_any_case = |path: &str| self.router.find_in_any_case(method, path);
            in_any_case(&cleaned).or_else(|| in_any_case(&other_ending(&cleaned)?))
        })
    }
}

fn single_slashes(path: &str) -> String {
    let mut follows_slash = false;
    path.chars()
        .filter(|&letter| !(std::mem::replace(&mut follows_slash, letter == '/') && letter == '/'))
        .collect()
}
