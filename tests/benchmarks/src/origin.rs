//! The backend of the HTTP rows: nginx on the load's core, serving JSON documents from files.

use std::fs::File;
use std::net::SocketAddr;

use anyhow::Result;
use serde_json::{Value, json};

use crate::bench::Bench;
use crate::load::Load;
use crate::server::Server;
use crate::subjects;

pub const KB: usize = 1000;

/// The key that every document has, and that the merge rows deny.
pub const PRIVATE_KEY: &str = "internal";

pub struct Origin(Server);

/// A JSON file that the origin serves.
pub struct Document {
    pub path: String,
    pub json: Value,
}

impl Document {
    /// A load that fetches this document through a proxy.
    pub fn through<'a>(&self, proxy: &'a Server) -> Result<Load<'a>> {
        Load::verified(proxy, &self.path, &[], &self.json)
    }
}

impl Origin {
    /// It sends a request's `X-Tenant` back as `X-Saw-Tenant`, which proves that a request hook ran.
    pub fn start(bench: &Bench) -> Result<Self> {
        let server = "root .; default_type application/json; sendfile on; tcp_nopush on;
            open_file_cache max=16; add_header X-Saw-Tenant $http_x_tenant;";
        subjects::nginx_with(bench, &bench.load_core(), "", "", server).map(Self)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    /// Serves a page of records, under the key `name`, that is `size` bytes long.
    pub fn document(&self, bench: &Bench, name: &str, size: usize) -> Result<Document> {
        let json = page(name, size);
        let file = format!("{name}-{size}.json");
        bench.write(&file, json.to_string())?;
        Ok(Document { path: format!("/{file}"), json })
    }

    /// Serves zeros from a sparse file, and gives their path.
    pub fn zeros(&self, bench: &Bench, size: u64) -> Result<&'static str> {
        File::create(bench.scratch().join("zeros"))?.set_len(size)?;
        Ok("/zeros")
    }
}

fn page(name: &str, size: usize) -> Value {
    let mut random = fastrand::Rng::with_seed(name.bytes().map(u64::from).sum());
    let cursor = format!("{name}_cursor");
    let mut page = json!({name: [], &cursor: "", PRIVATE_KEY: {"shard": 7, "node": "db-3"}});
    let mut room = size - page.to_string().len();
    let records = std::iter::repeat_with(|| record(&mut random)).take_while(|record| {
        room.checked_sub(record.to_string().len() + 1).inspect(|left| room = *left).is_some()
    });
    page[name] = records.collect();
    page[&cursor] = "c".repeat(size - page.to_string().len()).into();
    page
}

/// Short strings, numbers, nesting, and now and then an escape or an accent: what APIs send.
fn record(random: &mut fastrand::Rng) -> Value {
    const WORDS: [&str; 12] = [
        "copper", "kettle", "glass", "teapot", "large", "with", "lid", "spare", "filter", "set",
        "café", "12\"",
    ];
    let mut words =
        |count| (0..count).map(|_| WORDS[random.usize(..WORDS.len())]).collect::<Vec<_>>();
    let (title, summary, tags) = (words(3).join(" "), words(8).join(" "), words(2));
    json!({
        "id": random.u32(..),
        "title": title,
        "summary": summary,
        "tags": tags,
        "price": f64::from(random.u32(100..100_000)) / 100.0,
        "in_stock": random.bool(),
        "discount": null,
        "updated": format!("2026-{:02}-{:02}T09:30:00Z", random.u8(1..=12), random.u8(1..=28)),
        "seller": {"id": random.u16(..), "rating": random.u8(1..=5)},
    })
}
