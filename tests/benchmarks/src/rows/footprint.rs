//! Memory. Each round starts a new process, since a peak never falls.

use std::io;
use std::net::SocketAddr;

use anyhow::{Result, ensure};

use super::Figures;
use crate::bench::Bench;
use crate::client::Connection;
use crate::origin::{KB, Origin};
use crate::report::{Figure, Target};
use crate::server::Server;
use crate::subjects::{nginx, pass_through, weir};

type Start = fn(&Bench, SocketAddr) -> Result<Server>;

const SUBJECTS: [Start; 2] = [|bench, origin| weir(bench, pass_through(origin)), nginx];

pub fn stream(bench: &Bench) -> Figures {
    const SIZE: u64 = 1_000_000_000;
    let origin = Origin::start(bench)?;
    let path = origin.zeros(bench, SIZE)?;

    let [weir, nginx] = bench.medians(&SUBJECTS, |start| {
        let proxy = start(bench, origin.address())?;
        let head = Connection::open(proxy.address)?.get(path, &[], &mut io::sink())?;
        ensure!(
            head.header("content-length") == Some(&SIZE.to_string()),
            "{} lost the stream",
            proxy.name
        );
        proxy.peak_memory()
    })?;

    Ok(vec![
        Figure::new("1 GB stream: peak memory", weir, "MB")
            .beside("nginx", nginx)
            .target(Target::Under(50.0)),
    ])
}

pub fn idle(bench: &Bench) -> Figures {
    let origin = Origin::start(bench)?;
    let page = origin.document(bench, "products", KB)?;

    let [weir, nginx] = bench.medians(&SUBJECTS, |start| {
        let proxy = start(bench, origin.address())?;
        page.through(&proxy)?;
        proxy.memory()
    })?;

    let figure = Figure::new("Idle after a few requests, no plugins: memory", weir, "MB");
    Ok(vec![figure.beside("nginx", nginx).target(Target::Under(30.0))])
}
