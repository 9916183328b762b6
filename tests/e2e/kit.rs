//! The kit's own faults must be real, or the tests that lean on them would pass for nothing.

use weir_tests::*;

#[tokio::test]
async fn a_relay_refuses_stalls_and_cuts() {
    let backend = Backend::replying(Reply::ok());
    let mut relay = Relay::refusing(backend.address());
    let client = Client::new(relay.address());
    assert!(client.connect().await.is_err());

    relay.restore();
    relay.stall();
    let stalled = tokio::spawn(client.get("/").into_future());
    until("the relay accepts", || relay.connections() == 1).await;
    tokio::time::sleep(ms(50)).await;
    assert_eq!(backend.call_count(), 0);
    relay.restore();
    stalled.await.unwrap().expect(200);

    backend.on("*", Reply::never());
    let cut = tokio::spawn(client.get("/").attempt());
    backend.receives(2).await;
    relay.cut();
    assert!(cut.await.unwrap().is_err());
    until("the backend sees the hang-up", || backend.abandoned() == 1).await;

    relay.refuse().await;
    assert!(client.connect().await.is_err());
}

#[tokio::test]
async fn mutual_tls_takes_only_known_clients() {
    let authority = Authority::generate();
    let identity = authority.issue_for_loopback();
    let mut server = identity.mutual_server_config(&authority);
    server.alpn_protocols = vec!["h2".into()];
    let backend = Backend::start_tls(server);
    backend.on("/", Reply::ok());
    let client = Client::new(backend.address()).http2();

    assert!(
        client
            .clone()
            .tls(authority.client_config(), "localhost")
            .get("/")
            .attempt()
            .await
            .is_err()
    );
    client.tls(authority.mutual_client_config(&identity), "localhost").get("/").await.expect(200);
    assert_eq!(backend.last_call().version, http::Version::HTTP_2);
}
