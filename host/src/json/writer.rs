//! Writes JSON out, in one piece or around the large values that it already has as text.

use bytes::Bytes;

use super::{Json, Object, Raw, text};

/// From this size, a value costs less to send from where it is than to copy.
const MIN_SHARED: usize = 16 << 10;

struct Writer {
    finished: Vec<Bytes>,
    open: Vec<u8>,
    min_shared: usize,
}

impl Json {
    pub fn to_bytes(&self) -> Bytes {
        if let Self::Raw(Raw(bytes)) = self {
            return bytes.clone();
        }
        let mut writer = Writer::new(self.size(), usize::MAX);
        writer.value(self);
        writer.open.into()
    }

    /// The length of the text, unless keys need escaping.
    fn size(&self) -> usize {
        match self {
            Self::Raw(Raw(bytes)) => bytes.len(),
            Self::Object(object) => object.size(),
            Self::Array(items) => 2 + items.iter().map(|item| item.size() + 1).sum::<usize>(),
        }
    }
}

impl Object {
    pub fn to_bytes(&self) -> Bytes {
        let mut writer = Writer::new(self.size(), usize::MAX);
        writer.object(self);
        writer.open.into()
    }

    /// The same text as [`to_bytes`](Self::to_bytes), without copying large values. No piece is empty.
    pub fn to_pieces(&self) -> Vec<Bytes> {
        let mut writer = Writer::new(self.size().min(MIN_SHARED), MIN_SHARED);
        writer.object(self);
        writer.finished.push(writer.open.into());
        writer.finished
    }

    fn size(&self) -> usize {
        2 + self.iter().map(|(key, value)| key.as_bytes().len() + value.size() + 4).sum::<usize>()
    }
}

impl Writer {
    fn new(capacity: usize, min_shared: usize) -> Self {
        Self { finished: Vec::new(), open: Vec::with_capacity(capacity), min_shared }
    }

    fn value(&mut self, json: &Json) {
        match json {
            Json::Raw(Raw(bytes)) if bytes.len() >= self.min_shared => {
                self.finished.extend([std::mem::take(&mut self.open).into(), bytes.clone()]);
            }
            Json::Raw(Raw(bytes)) => self.open.extend_from_slice(bytes),
            Json::Object(object) => self.object(object),
            Json::Array(items) => {
                self.open.push(b'[');
                for (index, item) in items.iter().enumerate() {
                    if index > 0 {
                        self.open.push(b',');
                    }
                    self.value(item);
                }
                self.open.push(b']');
            }
        }
    }

    fn object(&mut self, object: &Object) {
        self.open.push(b'{');
        for (index, (key, value)) in object.iter().enumerate() {
            if index > 0 {
                self.open.push(b',');
            }
            text::write_quoted(key.as_bytes(), &mut self.open);
            self.open.push(b':');
            self.value(value);
        }
        self.open.push(b'}');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_share_the_large_values_and_join_to_the_whole() {
        let large = format!("\"{}\"", "x".repeat(MIN_SHARED));
        let text = Bytes::from(format!(r#"{{"a":{large},"b":1,"c":{large}}}"#));
        let Ok(Json::Object(object)) = Json::parse(&text, 8) else { panic!("it is an object") };

        let pieces = object.to_pieces();

        assert_eq!(pieces.concat(), text);
        let is_shared = pieces.iter().map(|piece| text.as_ptr_range().contains(&piece.as_ptr()));
        assert_eq!(is_shared.collect::<Vec<_>>(), [false, true, false, true, false]);
    }
}
