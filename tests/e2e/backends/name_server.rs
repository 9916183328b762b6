//! A DNS server on loopback. Every name has the same SRV records, and the address 127.0.0.1.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::task::JoinHandle;

const HEADER_BYTES: usize = 12;
const A: u8 = 1;
const SRV: u8 = 33;
const NO_SUCH_NAME: u8 = 3;

#[derive(Clone, Copy)]
pub struct Record {
    pub priority: u16,
    pub weight: u16,
    pub port: u16,
}

pub struct NameServer {
    pub address: SocketAddr,
    records: Arc<Mutex<Vec<Record>>>,
    task: JoinHandle<()>,
}

impl NameServer {
    /// What every record names.
    pub const TARGET: &str = "node.weir.test";

    pub async fn start(records: &[Record]) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let (address, records) =
            (socket.local_addr().unwrap(), Arc::new(Mutex::new(records.to_vec())));
        let served = records.clone();
        let task = tokio::spawn(async move {
            let mut query = [0; 512];
            while let Ok((length, peer)) = socket.recv_from(&mut query).await {
                let reply = answer(&query[..length], &served.lock());
                socket.send_to(&reply, peer).await.unwrap();
            }
        });
        Self { address, records, task }
    }

    /// With none, no name exists.
    pub fn serve(&self, records: &[Record]) {
        *self.records.lock() = records.to_vec();
    }
}

impl Drop for NameServer {
    fn drop(&mut self) {
        self.task.abort();
    }
}

fn answer(query: &[u8], records: &[Record]) -> Vec<u8> {
    let name_end = HEADER_BYTES + query[HEADER_BYTES..].iter().position(|byte| *byte == 0).unwrap();
    let kind = query[name_end + 2];
    let answers: Vec<Vec<u8>> = match kind {
        SRV => records.iter().map(service_data).collect(),
        A if !records.is_empty() => vec![vec![127, 0, 0, 1]],
        _ => Vec::new(),
    };
    let outcome = if records.is_empty() { NO_SUCH_NAME } else { 0 };
    let mut reply =
        vec![query[0], query[1], 0x85, 0x80 | outcome, 0, 1, 0, answers.len() as u8, 0, 0, 0, 0];
    reply.extend(&query[HEADER_BYTES..name_end + 5]);
    for data in answers {
        // The question's name, the type, class IN, and an hour to live.
        reply.extend([
            0xc0,
            HEADER_BYTES as u8,
            0,
            kind,
            0,
            1,
            0,
            0,
            0x0e,
            0x10,
            0,
            data.len() as u8,
        ]);
        reply.extend(data);
    }
    reply
}

fn service_data(record: &Record) -> Vec<u8> {
    let numbers =
        [record.priority, record.weight, record.port].into_iter().flat_map(u16::to_be_bytes);
    let labels = NameServer::TARGET.split('.').chain([""]);
    numbers
        .chain(labels.flat_map(|label| [label.len() as u8].into_iter().chain(label.bytes())))
        .collect()
}
