//! The page's tables: routes, backends and plugins by their meters, sockets and agents by their figures.

use std::collections::{BTreeMap, VecDeque};

use super::plot;
use super::view::{Order, View};
use super::words::{amount, badge, escape, time};
use crate::gateway::observe::history::{History, Sample};
use crate::telemetry::{Ending, Figure, Health, Kind, Meter, Registry, Subject};

struct Row<'a> {
    /// What it is, and a detail that is shown more quietly.
    name: (&'a str, &'a str),
    meter: &'a Meter,
    samples: &'a VecDeque<Sample>,
    recent: Sample,
    breaker: Option<&'static str>,
}

/// Routes, backends and plugins.
pub fn calls(registry: &Registry, history: &History, view: &View) -> [String; 3] {
    let breakers: BTreeMap<_, _> = registry.breakers().collect();
    let mut tables: [Vec<Row>; 3] = Default::default();
    for (subject, meter) in registry.meters() {
        let (table, name) = match subject {
            Subject::Route { path, method } => (0, (&**path, &**method)),
            Subject::Backend { route, name } => (1, (&**route, &**name)),
            Subject::Plugin { name, hook } => (2, (&**name, *hook)),
            Subject::Agent(_) => continue,
        };
        if view.shows(&format!("{} {} {0}", name.1, name.0)) {
            let (samples, breaker) = (history.of(subject), breakers.get(subject).copied());
            tables[table].push(Row {
                name,
                meter,
                samples,
                recent: Sample::recent(samples),
                breaker,
            });
        }
    }
    for rows in &mut tables {
        // Whatever the order, a breaker that is not closed is on the first page.
        rows.sort_by(|a, b| {
            (b.is_tripped().cmp(&a.is_tripped()))
                .then(b.weight(view.order).total_cmp(&a.weight(view.order)))
        });
    }
    let [routes, backends, plugins] = tables;
    [
        view.table("Routes", &head(view, "Route", "In flight"), &routes, |row| {
            let name = format!("<i>{}</i> {}", escape(row.name.1), escape(row.name.0));
            row.cells(&name, &row.meter.in_flight().to_string())
        }),
        view.table("Backends", &head(view, "Backend", "Breaker"), &backends, |row| {
            let name = format!("{} <i>→</i> {}", escape(row.name.0), escape(row.name.1));
            let tone = |state| {
                [("closed", "good"), ("open", "bad")]
                    .iter()
                    .find(|it| it.0 == state)
                    .map_or("fair", |it| it.1)
            };
            row.cells(&name, &row.breaker.map_or("–".into(), |state| badge(tone(state), state)))
        }),
        view.table("Plugins", &head(view, "Plugin and hook", "Traps"), &plugins, |row| {
            let traps = row.meter.endings().find(|(ending, _)| *ending == Ending::TRAP);
            let traps = traps.map_or("0".into(), |(_, count)| badge("bad", &amount(count as f64)));
            row.cells(&format!("{} <i>{}</i>", escape(row.name.0), row.name.1), &traps)
        }),
    ]
}

fn head(view: &View, name: &str, last: &str) -> String {
    let sorts = |order: Order, text: &str| {
        let link = View { order, turned: Default::default(), ..view.clone() }.link();
        let class = if order == view.order { "chosen" } else { "" };
        format!(r#"<th><a class="{class}" href="{link}">{text}</a></th>"#)
    };
    [
        &sorts(Order::Name, name),
        &sorts(Order::Rate, "Per second"),
        r#"<th class="plot">Rate</th>"#,
        &sorts(Order::Failures, "Failing"),
        "<th>Median</th>",
        &sorts(Order::Latency, "p99"),
        r#"<th class="plot">Latency</th><th>Total</th>"#,
        &format!("<th>{last}</th>"),
    ]
    .concat()
}

impl Row<'_> {
    fn is_tripped(&self) -> bool {
        self.breaker.is_some_and(|state| state != "closed")
    }

    fn weight(&self, order: Order) -> f32 {
        // Among the quiet, those that were ever called come first.
        let tie = if self.meter.is_used() { f32::MIN_POSITIVE } else { 0.0 };
        match order {
            Order::Rate => self.recent.rate + tie,
            Order::Failures => self.recent.failure_rate + tie,
            Order::Latency => self.recent.p99 + tie,
            Order::Name => 0.0,
        }
    }

    fn cells(&self, name: &str, last: &str) -> String {
        let cells = [
            amount(self.recent.rate),
            plot::rate(self.samples).svg,
            failing(self.recent),
            time(self.recent.median),
            time(self.recent.p99),
            plot::latency(self.samples).svg,
            amount(self.meter.durations().count() as f64),
            last.into(),
        ];
        format!("<td>{name}</td><td>{}</td>", cells.join("</td><td>"))
    }
}

pub fn failing(recent: Sample) -> String {
    match recent.failure_rate / recent.rate {
        share if share > 0.0 => {
            format!(r#"<b class="alarm">{}%</b>"#, amount((share * 100.0).clamp(0.1, 100.0)))
        }
        _ if recent.rate > 0.0 => "0%".into(),
        _ => "–".into(),
    }
}

/// Sockets or agents. Those that are down come first.
pub fn parts(registry: &Registry, health: &Health, kind: Kind, view: &View) -> String {
    let (title, noun) = match kind {
        Kind::Socket => ("Sockets", "Endpoint"),
        Kind::Agent => ("Agents", "Agent"),
    };
    let mut parts: BTreeMap<&str, (Option<bool>, Vec<Figure>)> =
        registry.read(kind).map(|(name, figures)| (name, (None, figures))).collect();
    let vitals = health.vitals();
    for vital in vitals.iter().filter(|vital| vital.kind == kind) {
        parts.entry(&vital.name).or_default().0 = Some(vital.is_up());
    }
    let mut rows: Vec<_> = parts.into_iter().filter(|(name, _)| view.shows(name)).collect();
    rows.sort_by_key(|(_, (is_up, _))| *is_up != Some(false));

    let head = format!(r#"<th>{noun}</th><th class="figures">Figures</th><th>Connection</th>"#);
    view.table(title, &head, &rows, |(name, (is_up, figures))| {
        let state = match is_up {
            Some(true) => badge("good", "up"),
            Some(false) => badge("bad", "down"),
            None => "–".into(),
        };
        let figure = |it: &Figure| {
            let detail = it.label.map(|(_, value)| format!(": {value}")).unwrap_or_default();
            let name = format!("{}{detail}", it.name).replace('_', " ");
            format!(
                r#"<div title="{}"><dt>{name}</dt><dd>{}</dd></div>"#,
                escape(it.help),
                amount(it.value)
            )
        };
        let figures: String = figures.iter().map(figure).collect();
        format!(
            r#"<td>{}</td><td class="figures"><dl>{figures}</dl></td><td>{state}</td>"#,
            escape(name)
        )
    })
}
