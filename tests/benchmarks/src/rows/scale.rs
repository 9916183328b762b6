//! The gateway beside itself, with more workers or more routes.

use std::net::SocketAddr;

use anyhow::Result;
use serde_json::json;

use super::Figures;
use crate::bench::{Bench, median};
use crate::load::{Load, cpu_a_request};
use crate::origin::{KB, Origin};
use crate::report::Figure;
use crate::server::Server;
use crate::subjects::{pass_through, weir};

/// The backend and the load have one core, so the rate grows only as far as they can follow; on a
/// two-core machine the second worker even shares it. CPU a request shows what contention costs.
pub fn workers(bench: &Bench) -> Figures {
    let origin = Origin::start(bench)?;
    let page = origin.document(bench, "products", KB)?;
    let mut config = pass_through(origin.address());
    let one = weir(bench, config.clone())?;
    config["workers"] = 2.into();
    let two = weir(bench, config)?;

    let samples = bench.rounds(&[page.through(&two)?, page.through(&one)?], |load| {
        load.saturate(bench, bench.duration)
    })?;

    let [cpu_of_two, cpu_of_one] =
        samples.each_ref().map(|run| median(run.iter().map(|sample| sample.cpu)));
    let [rate_of_two, rate_of_one] =
        samples.map(|run| median(run.iter().map(|sample| sample.requests_a_second)));
    Ok(vec![
        Figure::cpu("Two workers", cpu_of_two).beside("one worker", cpu_of_one),
        Figure::new("Two workers, load on one core: rate", rate_of_two, "req/s")
            .beside("one worker", rate_of_one),
    ])
}

pub fn routes(bench: &Bench) -> Figures {
    let origin = Origin::start(bench)?;
    let page = origin.document(bench, "products", KB)?;
    let (many, few) =
        (with_routes(bench, origin.address(), 10_000)?, with_routes(bench, origin.address(), 10)?);

    let last_route = |server, index| {
        Load::verified(server, &format!("/api/service-{index}{}", page.path), &[], &page.json)
    };
    let [cpu_of_many, cpu_of_few] =
        cpu_a_request(bench, &[last_route(&many, 9_999)?, last_route(&few, 9)?])?;

    Ok(vec![Figure::cpu("10,000 routes", cpu_of_many).beside("10 routes", cpu_of_few)])
}

pub fn with_routes(bench: &Bench, origin: SocketAddr, count: usize) -> Result<Server> {
    let mut config = pass_through(origin);
    let template = config["endpoints"][0].take();
    let route = |index| {
        let mut endpoint = template.clone();
        endpoint["endpoint"] = json!(format!("/api/service-{index}/{{file}}"));
        endpoint
    };
    config["endpoints"] = (0..count).map(route).collect();
    weir(bench, config)
}
