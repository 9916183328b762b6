//! Reads what a backend that stands in for an OTLP collector was sent.

use weir_tests::*;

/// A protobuf message, read by its wire format alone.
#[derive(Clone)]
pub struct Proto(Vec<u8>);

impl Proto {
    /// Each value of a field. A varint is given as its low byte.
    pub fn all(&self, number: usize) -> Vec<Self> {
        fn varint(bytes: &mut &[u8]) -> usize {
            let length = bytes.iter().position(|byte| *byte < 0x80).unwrap() + 1;
            let digits = bytes.split_off(..length).unwrap().iter().rev();
            digits.fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7f))
        }
        let (mut bytes, mut found) = (&self.0[..], Vec::new());
        while !bytes.is_empty() {
            let key = varint(&mut bytes);
            let length = match key & 7 {
                0 => None,
                1 => Some(8),
                _ => Some(varint(&mut bytes)),
            };
            let value = match length {
                Some(length) => bytes.split_off(..length).unwrap().to_vec(),
                None => vec![varint(&mut bytes) as u8],
            };
            found.extend((key >> 3 == number).then_some(Self(value)));
        }
        found
    }

    pub fn get(&self, number: usize) -> Self {
        self.all(number).pop().unwrap_or(Self(Vec::new()))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.0).into()
    }

    fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

#[derive(Debug)]
pub struct Span {
    pub name: String,
    pub trace: String,
    pub id: String,
    pub parent: String,
    pub kind: u8,
    pub is_error: bool,
}

/// The spans or the metrics of each push to a path with this word in it.
pub fn items(collector: &Backend, word: &str) -> Vec<Proto> {
    let calls = collector.calls().into_iter().filter(|call| call.path().contains(word));
    let items = calls.flat_map(|call| {
        let is_grpc = call.header("content-type") == Some("application/grpc");
        let (frame, message) = call.body.split_at(if is_grpc { 5 } else { 0 });
        assert!(!is_grpc || frame == [&[0][..], &(message.len() as u32).to_be_bytes()].concat());
        Proto(message.to_vec()).get(1).get(2).all(2)
    });
    items.collect()
}

pub fn spans(collector: &Backend) -> Vec<Span> {
    let span = |it: Proto| Span {
        name: it.get(5).text(),
        trace: it.get(1).hex(),
        id: it.get(2).hex(),
        parent: it.get(4).hex(),
        kind: it.get(6).0[0],
        is_error: it.get(15).get(3).0 == [2],
    };
    items(collector, "trace").into_iter().map(span).collect()
}

pub async fn span(collector: &Backend, name: &str) -> Span {
    eventually(name, async || spans(collector).into_iter().find(|span| span.name == name)).await
}
