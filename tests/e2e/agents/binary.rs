//! Other clients publish bytes where lapin expects text.

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

/// lapin writes only UTF-8, so [`spoiling_url`] turns this into bytes that are not.
const MARK: &str = "~~~~";

/// The shared broker, for one connection.
async fn spoiling_url() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = Broker::url_at(listener.local_addr().unwrap());
    let broker = TcpStream::connect(Broker::shared().address()).await.unwrap();
    tokio::spawn(async move {
        let (mut from_client, mut to_client) = listener.accept().await.unwrap().0.into_split();
        let (mut from_broker, mut to_broker) = broker.into_split();
        tokio::spawn(async move { tokio::io::copy(&mut from_broker, &mut to_client).await });
        let mut bytes = Vec::with_capacity(1 << 16);
        while from_client.read_buf(&mut bytes).await.is_ok_and(|count| count > 0) {
            while let Some(at) = bytes.windows(MARK.len()).position(|it| it == MARK.as_bytes()) {
                bytes[at..][..MARK.len()].fill(0xff);
            }
            to_broker.write_all(&bytes).await.unwrap();
            bytes.clear();
        }
    });
    url
}

#[tokio::test]
async fn a_key_id_or_header_name_that_is_not_text_blocks_nothing() {
    let (queue, backend) = (Queue::new().await, Backend::replying(Reply::ok()));
    let weir = start(config(&backend, agent(&queue, json!({}), json!({})))).await;
    let mut headers = FieldTable::default();
    headers.insert(MARK.into(), AMQPValue::Void);
    let properties = BasicProperties::default()
        .with_headers(headers)
        .with_correlation_id(format!("é{MARK}").into());

    let publisher = Queue::named(&spoiling_url().await, &queue.name).await;
    publisher.publish_with(&format!("key.{MARK}"), MARK, properties).await;
    queue.publish([1]).await;

    let calls = backend.receives(2).await;
    assert_eq!(calls[0].header("x-routing-key"), Some("key.????"));
    assert_eq!(calls[0].header("x-correlation-id"), Some("é????"));
    assert_eq!(calls[0].body[..], [0xff; 4]);
    assert_eq!(left_by(weir, &queue).await, NOTHING);
}
