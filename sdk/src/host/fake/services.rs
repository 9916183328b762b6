//! The imports that belong to no message. Each thread, and so each test, has its own.

use std::cell::{Cell, RefCell};
use std::time::{Duration, SystemTime};
use std::{collections::HashMap, rc::Rc};

use super::{Result, rules, types::Error};
use crate::message::{Fields, Pairs};

pub(crate) type Mock = Rc<dyn Fn(&http::Request<Vec<u8>>) -> Result<http::Response<Vec<u8>>>>;

#[derive(Default)]
pub(crate) struct State {
    pub(crate) elapsed: Duration,
    /// Each value, and the `elapsed` at which it expires.
    pub(crate) store: HashMap<String, (Vec<u8>, Option<Duration>)>,
    pub(crate) store_failure: Option<Error>,
    pub(crate) context: HashMap<String, Vec<u8>>,
    pub(crate) logs: Vec<String>,
    pub(crate) counts: Vec<(String, Pairs, u64)>,
    pub(crate) samples: Vec<(String, Pairs, f64)>,
    /// By URL prefix.
    pub(crate) mocks: Vec<(String, Mock)>,
    pub(crate) calls: Vec<http::Request<Vec<u8>>>,
}

thread_local! {
    pub(crate) static STATE: RefCell<State> = RefCell::default();
    static IS_CONFIGURING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` as the gateway runs `configure`: without the store, the context and outbound calls.
pub(crate) fn configuring<T>(work: impl FnOnce() -> T) -> T {
    /// A test may catch a panic, and go on.
    struct Finish;

    impl Drop for Finish {
        fn drop(&mut self) {
            IS_CONFIGURING.set(false);
        }
    }

    IS_CONFIGURING.set(true);
    let _finish = Finish;
    work()
}

fn check_not_configuring() -> Result {
    match IS_CONFIGURING.get() {
        true => Err(Error::Denied("this is not available in `validate`".into())),
        false => Ok(()),
    }
}

/// Starts at 2030-01-01T00:00:00Z.
pub(crate) fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH
        + Duration::from_secs(1_893_456_000)
        + STATE.with_borrow(|state| state.elapsed)
}

pub(crate) mod log {
    #[derive(Debug)]
    pub(crate) enum Level {
        Trace,
        Debug,
        Info,
        Warn,
        Error,
    }

    pub(crate) fn write(level: Level, message: &str) {
        let line = format!("{} {message}", format!("{level:?}").to_uppercase());
        eprintln!("{line}");
        super::STATE.with_borrow_mut(|state| state.logs.push(line));
    }
}

pub(crate) mod metrics {
    use super::{Pairs, STATE};

    pub(crate) fn add_to_counter(name: &str, labels: &Pairs, amount: u64) {
        STATE.with_borrow_mut(|state| state.counts.push((name.to_owned(), labels.clone(), amount)));
    }

    pub(crate) fn record_in_histogram(name: &str, labels: &Pairs, value: f64) {
        STATE.with_borrow_mut(|state| state.samples.push((name.to_owned(), labels.clone(), value)));
    }
}

pub(crate) mod context {
    use super::{Result, STATE, check_not_configuring, rules};

    const MAX_ENTRIES: usize = 64;
    const MAX_BYTES: usize = 64 << 10;

    pub(crate) fn get(key: &str) -> Option<Vec<u8>> {
        check_not_configuring().ok()?;
        STATE.with_borrow(|state| state.context.get(key).cloned())
    }

    pub(crate) fn set(key: &str, value: Option<&[u8]>) -> Result {
        check_not_configuring()?;
        STATE.with_borrow_mut(|state| {
            let Some(value) = value else {
                state.context.remove(key);
                return Ok(());
            };
            let others = state.context.iter().filter(|(other, _)| *other != key);
            let sizes: Vec<_> = others.map(|(key, value)| key.len() + value.len()).collect();
            let bytes = sizes.iter().sum::<usize>() + key.len() + value.len();
            rules::limit(sizes.len() < MAX_ENTRIES && bytes <= MAX_BYTES, "the context is full")?;
            state.context.insert(key.to_owned(), value.to_vec());
            Ok(())
        })
    }
}

pub(crate) mod store {
    use super::{Duration, Error, Result, STATE, State, check_not_configuring, rules};

    const MAX_KEY_BYTES: usize = 1024;
    const MAX_VALUE_BYTES: usize = 1 << 20;

    fn with_store<T>(
        key: &str,
        value: &[u8],
        operation: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        check_not_configuring()?;
        let fits = key.len() <= MAX_KEY_BYTES && value.len() <= MAX_VALUE_BYTES;
        rules::limit(fits, "the key or the value is too large")?;
        STATE.with_borrow_mut(|state| {
            state.store.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| state.elapsed < expiry));
            state.store_failure.clone().map_or_else(|| operation(state), Err)
        })
    }

    pub(crate) fn get(key: &str) -> Result<Option<Vec<u8>>> {
        with_store(key, &[], |state| Ok(state.store.get(key).map(|(value, _)| value.clone())))
    }

    pub(crate) fn set(key: &str, value: &[u8], ttl_ms: Option<u64>) -> Result {
        with_store(key, value, |state| {
            let expiry = ttl_ms.map(|ttl| state.elapsed + Duration::from_millis(ttl));
            state.store.insert(key.to_owned(), (value.to_vec(), expiry));
            Ok(())
        })
    }

    pub(crate) fn delete(key: &str) -> Result {
        with_store(key, &[], |state| Ok(state.store.remove(key))).map(drop)
    }

    pub(crate) fn increment(key: &str, amount: i64, ttl_ms: Option<u64>) -> Result<i64> {
        with_store(key, &[], |state| {
            let expiry = ttl_ms.map(|ttl| state.elapsed + Duration::from_millis(ttl));
            let (value, _) = state.store.entry(key.to_owned()).or_insert((b"0".to_vec(), expiry));
            let sum = str::from_utf8(value)
                .ok()
                .and_then(|text| text.parse::<i64>().ok()?.checked_add(amount));
            let sum = sum.ok_or_else(|| {
                Error::Invalid("the value is not a counter, or would overflow".into())
            })?;
            *value = sum.to_string().into_bytes();
            Ok(sum)
        })
    }

    pub(crate) fn compare_and_swap(
        key: &str,
        expected: Option<&[u8]>,
        value: &[u8],
        ttl_ms: Option<u64>,
    ) -> Result<bool> {
        if with_store(key, value, |state| Ok(state.store.get(key).map(|it| &*it.0) != expected))? {
            return Ok(false);
        }
        set(key, value, ttl_ms).map(|()| true)
    }
}

pub(crate) mod outbound {
    use http::header::{CONTENT_ENCODING, CONTENT_LENGTH};

    use super::{Error, Fields, Result, STATE, check_not_configuring, rules};

    pub(crate) struct Call(Result<http::Request<Vec<u8>>>);

    impl Call {
        pub(crate) fn new(method: &str, url: &str, headers: &Fields, body: &[u8]) -> Self {
            Self(rules::headers(headers).and_then(|headers| {
                rules::method(method)?;
                let body = rules::written_body(body)?;
                let request = http::Request::builder().method(method).uri(url).body(body);
                let mut request = request.map_err(|error| Error::Invalid(error.to_string()))?;
                rules::require(
                    matches!(request.uri().scheme_str(), Some("http" | "https")),
                    "a URL starts with http:// or https://",
                )?;
                *request.headers_mut() = crate::message::to_header_map(headers);
                Ok(request)
            }))
        }

        /// Mocks answer at once.
        pub(crate) fn set_timeout(&self, _milliseconds: u64) {}

        pub(crate) fn send(call: Self) -> Result<Reply> {
            check_not_configuring()?;
            let request = call.0?;
            let url = request.uri().to_string();
            let mock = STATE.with_borrow(|state| {
                state.mocks.iter().rfind(|(prefix, _)| is_under(&url, prefix)).cloned()
            });
            let (_, mock) =
                mock.ok_or_else(|| Error::Denied(format!("no mock allows a call to {url}")))?;
            let reply = mock(&request);
            STATE.with_borrow_mut(|state| state.calls.push(request));
            let mut reply = reply?;
            if reply.body().len() > rules::MAX_READ_BODY {
                return Err(Error::Unavailable("the reply is over max_body_bytes".into()));
            }
            reply.headers_mut().remove(CONTENT_ENCODING);
            reply.headers_mut().remove(CONTENT_LENGTH);
            Ok(Reply(reply))
        }
    }

    fn is_under(url: &str, prefix: &str) -> bool {
        let rest = url.strip_prefix(prefix.trim_end_matches('/'));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
    }

    pub(crate) struct Reply(http::Response<Vec<u8>>);

    impl Reply {
        pub(crate) fn status(&self) -> u16 {
            self.0.status().as_u16()
        }

        pub(crate) fn headers(&self) -> Fields {
            crate::message::to_fields(self.0.headers())
        }

        pub(crate) fn body(&self) -> Vec<u8> {
            self.0.body().clone()
        }
    }
}
