//! HTTP load on one subject: as fast as it goes with wrk, or at a fixed rate.

use std::process::Command;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::bench::{Bench, output_of};
use crate::client::{Connection, Head};
use crate::server::Server;

const WRK_CONNECTIONS: usize = 32;
const PACED_CONNECTIONS: u32 = 8;
const WARM_UP_REQUESTS: usize = 200;

/// wrk's own summary rounds its figures.
const WRK_SUMMARY: &str = r#"
function done(run)
  local e = run.errors
  local errors = e.connect + e.read + e.write + e.status + e.timeout
  print(string.format("[%d, %d, %d, %d]", run.requests, run.bytes, run.duration, errors))
end
"#;

/// One request to one server, whose reply is known to be right.
pub struct Load<'a> {
    server: &'a Server,
    path: String,
    headers: Vec<String>,
    body_length: u64,
    clients: usize,
    pub head: Head,
}

pub struct Sample {
    /// Microseconds of the server's CPU time for each request.
    pub cpu: f64,
    pub requests_a_second: f64,
}

impl<'a> Load<'a> {
    /// Checks that the reply is a 200 with the expected JSON, and warms the server up.
    pub fn verified(
        server: &'a Server,
        path: &str,
        headers: &[String],
        expected: &Value,
    ) -> Result<Self> {
        let (mut connection, mut body) = (Connection::open(server.address)?, Vec::new());
        let head = connection.get(path, headers, &mut body)?;
        ensure!(
            head.status() == "200"
                && serde_json::from_slice::<Value>(&body).is_ok_and(|json| json == *expected),
            "{} answered {path} wrongly, with {} and {:.200}",
            server.name,
            head.status(),
            String::from_utf8_lossy(&body),
        );
        for _ in 0..WARM_UP_REQUESTS {
            connection.get(path, headers, &mut io::sink())?;
        }
        Ok(Self {
            server,
            path: path.to_owned(),
            headers: headers.to_vec(),
            body_length: body.len() as u64,
            clients: WRK_CONNECTIONS,
            head,
        })
    }

    pub fn clients(self, clients: usize) -> Self {
        Self { clients, ..self }
    }

    pub fn saturate(&self, bench: &Bench, duration: Duration) -> Result<Sample> {
        let mut wrk = Command::new("wrk");
        wrk.args([
            "--threads",
            "1",
            "--connections",
            &self.clients.to_string(),
            "--timeout",
            "30s",
        ])
        .args(["--duration", &duration.as_secs().to_string()])
        .args(self.headers.iter().flat_map(|header| ["--header", header]))
        .arg("--script")
        .arg(bench.write("summary.lua", WRK_SUMMARY)?)
        .arg(format!("http://{}{}", self.server.address, self.path));
        let (output, cpu) = self.server.cpu_during(|| output_of(&mut wrk))?;
        let summary = output.lines().last().context("wrk printed nothing")?;
        let [requests, bytes, microseconds, errors]: [u64; 4] = serde_json::from_str(summary)?;

        let name = &self.server.name;
        ensure!(requests > 0 && errors == 0, "{name} failed {errors} of {requests} requests");
        // A merge that lost a backend still answers 200.
        ensure!(bytes / requests >= self.body_length, "{name} gave short replies under load");
        let requests = requests as f64;
        Ok(Sample {
            cpu: cpu.as_secs_f64() * 1e6 / requests,
            requests_a_second: requests * 1e6 / microseconds as f64,
        })
    }

    /// The 99th percentile of latency, in microseconds. Each request is timed from when it was due,
    /// so that a stall counts against all the requests that it held up.
    pub fn p99_at(&self, requests_a_second: u32, duration: Duration) -> Result<f64> {
        let gap = Duration::from_secs(1) / requests_a_second;
        let start = Instant::now() + Duration::from_millis(50);
        let pace = |lane: u32| -> Result<Vec<Duration>> {
            let mut connection = Connection::open(self.server.address)?;
            let turns = (lane..).step_by(PACED_CONNECTIONS as usize).map(|turn| start + gap * turn);
            let time = |due: Instant| {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                let head = connection.get(&self.path, &self.headers, &mut io::sink())?;
                ensure!(head.status() == "200", "{} answered {}", self.server.name, head.status());
                Ok(due.elapsed())
            };
            turns.take_while(|due| *due < start + duration).map(time).collect()
        };
        let lanes: Result<Vec<_>> = thread::scope(|scope| {
            let lanes: Vec<_> =
                (0..PACED_CONNECTIONS).map(|lane| scope.spawn(move || pace(lane))).collect();
            lanes.into_iter().map(|lane| lane.join().expect("a lane does not panic")).collect()
        });
        let mut latencies = lanes?.concat();
        latencies.sort();
        Ok(latencies[latencies.len() * 99 / 100].as_secs_f64() * 1e6)
    }
}

/// The median CPU time a request, in microseconds, for each load.
pub fn cpu_a_request<const N: usize>(bench: &Bench, loads: &[Load; N]) -> Result<[f64; N]> {
    bench.medians_by_the_second(loads, |load| Ok(load.saturate(bench, Duration::from_secs(1))?.cpu))
}
