//! Ten times the work, to show that time and memory grow no faster.

use std::time::Instant;

use anyhow::Result;
use serde_json::json;

use super::Figures;
use super::scale::with_routes;
use crate::bench::{Bench, median};
use crate::load::Load;
use crate::origin::{KB, Origin, PRIVATE_KEY};
use crate::report::Figure;
use crate::server::Server;
use crate::subjects::{pass_through, weir};

pub fn growth(bench: &Bench) -> Figures {
    let origin = Origin::start(bench)?;
    let under_load = |size, clients| {
        let mut page = origin.document(bench, "products", size)?;
        let mut config = pass_through(origin.address());
        let backend = json!({"url_pattern": page.path, "deny": [PRIVATE_KEY]});
        config["endpoints"] =
            json!([{"endpoint": "/shaped", "timeout": "30s", "backend": [backend]}]);
        config["max_idle_connections_per_host"] = json!(clients);
        page.json.as_object_mut().map(|members| members.remove(PRIVATE_KEY));
        let weir = weir(bench, config)?;
        let cpu = Load::verified(&weir, "/shaped", &[], &page.json)?
            .clients(clients)
            .saturate(bench, bench.duration)?
            .cpu;
        Ok((cpu, weir))
    };
    let starting = |routes| {
        let started = Instant::now();
        let weir = with_routes(bench, origin.address(), routes)?;
        Load::verified(&weir, "/api/service-0/ready.json", &[], &json!({}))?;
        Ok((started.elapsed().as_secs_f64() * 1e3, weir))
    };
    bench.write("ready.json", "{}")?;

    let cpu = ("CPU a request", "µs");
    let rows = [
        compare(bench, ["A shaped 1 MB reply", "100 KB"], cpu, |times| {
            under_load(times * 100 * KB, 32)
        })?,
        compare(bench, ["1,000 HTTP clients", "100"], cpu, |times| under_load(KB, times * 100))?,
        compare(bench, ["10,000 routes", "1,000"], ("time to start", "ms"), |times| {
            starting(times * 1000)
        })?,
    ];
    Ok(rows.into_iter().flatten().collect())
}

/// `measure` is told how many times the usual work to do, and gives a time and the gateway that did it.
fn compare(
    bench: &Bench,
    [tenfold, usual]: [&str; 2],
    (time, unit): (&str, &'static str),
    measure: impl Fn(usize) -> Result<(f64, Server)>,
) -> Result<[Figure; 2]> {
    let samples = bench.rounds(&[10, 1], |&times| {
        let (time, weir) = measure(times)?;
        Ok([time, weir.peak_memory()?])
    })?;
    Ok([(0, time, unit), (1, "peak memory", "MB")].map(|(column, what, unit)| {
        let [large, small] =
            samples.each_ref().map(|rounds| median(rounds.iter().map(|sample| sample[column])));
        Figure::new(format!("{tenfold}: {what}"), large, unit).beside(usual, small)
    }))
}
