//! `examples/run agents`.

use crate::demo::Demo;

#[tokio::test]
async fn the_saga_does_what_its_tour_says() {
    let demo = Demo::start("agents").await;

    demo.take_the_tour().await;

    demo.interrupt().await;
}
