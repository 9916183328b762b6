//! Which endpoint takes a request, and what of its path reaches the backend.

use weir_tests::*;

use super::{pass_through, posted, route};

async fn serving(endpoints: Value) -> (Backend, Gateway) {
    let backend = Backend::replying(Reply::ok());
    let weir = Gateway::in_front_of(&backend, json!({"endpoints": endpoints})).await;
    (backend, weir)
}

/// Asserts the target that the backend gets for each one that a client sends.
async fn assert_routes(endpoints: Value, cases: &[(&str, &str)]) {
    let (backend, weir) = serving(endpoints).await;
    for (sent, received) in cases {
        assert_eq!(weir.get(sent).await.status, 200, "{sent}");
        assert_eq!(backend.last_call().target, *received, "{sent}");
    }
}

#[tokio::test]
async fn placeholders_fill_the_backend_path() {
    let endpoints = json!([
        route("/u/{user-id}/p/{post_id}", "/posts/{post_id}/{user-id}/{post_id}"),
        route("/", "/root")
    ]);

    assert_routes(endpoints, &[("/u/7/p/9", "/posts/9/7/9"), ("/", "/root")]).await;
}

#[tokio::test]
async fn static_segments_beat_placeholders_and_those_beat_wildcards() {
    let endpoints =
        json!([route("/u/*", "/rest/*"), route("/u/{id}", "/one/{id}"), route("/u/me", "/me")]);

    assert_routes(
        endpoints,
        &[("/u/me", "/me"), ("/u/men", "/one/men"), ("/u/me/too", "/rest/me/too")],
    )
    .await;
}

#[tokio::test]
async fn a_static_dead_end_falls_back_to_a_placeholder() {
    let endpoints =
        json!([route("/u/me/settings", "/settings"), route("/u/{id}/posts", "/posts/{id}")]);

    assert_routes(endpoints, &[("/u/me/posts", "/posts/me")]).await;
}

#[tokio::test]
async fn routes_may_name_the_same_position_differently() {
    let endpoints = json!([route("/u/{id}", "/a/{id}"), route("/u/{name}/posts", "/b/{name}")]);

    assert_routes(endpoints, &[("/u/1", "/a/1"), ("/u/ana/posts", "/b/ana")]).await;
}

#[tokio::test]
async fn a_placeholder_may_be_part_of_a_segment() {
    let (backend, weir) = serving(json!([route("/t/{lang}.json", "/texts/{lang}")])).await;

    weir.get("/t/pt.json").await.expect(200);
    weir.get("/t/pt.xml").await.expect(404);

    assert_eq!(backend.lines(), ["GET /texts/pt"]);
}

#[tokio::test]
async fn a_wildcard_passes_the_rest_as_sent() {
    let endpoints = json!([
        pass_through("/v1/{tenant}/*", "/api/{tenant}/*"),
        pass_through("/all/*", "/fixed")
    ]);
    let cases =
        [("/v1/t/a/b%2Fc/", "/api/t/a/b%2Fc/"), ("/v1/t/", "/api/t/"), ("/all/a/b", "/fixed")];

    assert_routes(endpoints, &cases).await;
}

#[tokio::test]
async fn escapes_reach_the_backend_as_sent() {
    let cases = [
        ("/f/a%2Fb", "/b/a%2Fb"),
        ("/f/100%25", "/b/100%25"),
        ("/f/%23tag", "/b/%23tag"),
        ("/f/why%3F", "/b/why%3F"),
        ("/f/%252F", "/b/%252F"),
        ("/f/caf%C3%A9%20x", "/b/caf%C3%A9%20x"),
        ("/f/a%0D%0Ab", "/b/a%0D%0Ab"),
        ("/f/...", "/b/..."),
    ];

    assert_routes(json!([route("/f/{name}", "/b/{name}")]), &cases).await;
}

#[tokio::test]
async fn a_path_value_cannot_add_query_pairs() {
    let cases = [
        ("/s/a&admin=1", "/find?q=a%26admin%3D1&n=5"),
        ("/s/c++", "/find?q=c%2B%2B&n=5"),
        ("/s/a%26b", "/find?q=a%26b&n=5"),
    ];

    assert_routes(json!([route("/s/{text}", "/find?q={text}&n=5")]), &cases).await;
}

#[tokio::test]
async fn dot_segments_never_reach_a_backend() {
    let endpoints = json!([
        route("/f/{name}", "/b/{name}"),
        pass_through("/w/*", "/b/*"),
        route("/t/{lang}.json", "/b/{lang}")
    ]);
    let (backend, weir) = serving(endpoints).await;

    for target in [
        "/f/..",
        "/f/.",
        "/f/%2e%2E",
        "/f/.%2e",
        "/f/%2E",
        "/w/a/../b",
        "/w/a/%2e%2e/b",
        "/w/./a",
        "/w/a/..",
        "/t/...json",
    ] {
        assert_eq!(weir.get(target).await.status, 400, "{target}");
    }
    assert_eq!(backend.call_count(), 0);
}

#[tokio::test]
async fn each_method_has_its_own_endpoint() {
    let methods = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
    let endpoints = methods
        .map(|method| merged(pass_through("/e", &format!("/{method}")), json!({"method": method})));
    let (backend, weir) = serving(json!(endpoints)).await;

    for method in methods {
        weir.request(method, "/e").await.expect(200);
        assert_eq!(backend.last_call().line(), format!("{method} /{method}"));
    }
}

#[tokio::test]
async fn head_is_served_by_get_routes() {
    let (_backend, weir) =
        serving(json!([route("/decoded", "/b"), pass_through("/raw", "/b")])).await;

    for path in ["/decoded", "/raw"] {
        let (get, head) = (weir.get(path).await, weir.request("HEAD", path).await.expect(200));

        assert_eq!(head.text(), "");
        assert_eq!(head.header("content-length"), get.header("content-length"), "{path}");
        assert_eq!(head.header("content-type"), get.header("content-type"), "{path}");
    }
}

#[tokio::test]
async fn unknown_paths_get_404_and_unknown_methods_405() {
    let (backend, weir) =
        serving(json!([route("/e", "/b"), posted(route("/e", "/b")), route("/u/{id}", "/b")]))
            .await;

    for path in ["/other", "/e/more", "/u/1/2"] {
        assert!(!weir.get(path).await.expect(404).completed());
    }
    let refused = weir.request("DELETE", "/e").await.expect(405);

    assert_contains(refused.header("allow").unwrap(), &["GET", "POST"]);
    assert_eq!(backend.call_count(), 0);
}

#[tokio::test]
async fn a_near_miss_is_redirected() {
    let (_backend, weir) = serving(json!([
        route("/users", "/b"),
        posted(route("/users", "/b")),
        route("/dir/", "/b")
    ]))
    .await;

    assert_eq!(weir.get("/users/?a=1").await.expect(301).header("location"), Some("/users?a=1"));
    assert_eq!(weir.post("/users/").await.expect(307).header("location"), Some("/users"));
    assert_eq!(weir.get("/dir").await.expect(301).header("location"), Some("/dir/"));
    assert_eq!(weir.get("/USERS").await.expect(301).header("location"), Some("/users"));
}

#[tokio::test]
async fn a_redirect_never_leaves_the_gateway() {
    let (_backend, weir) = serving(json!([route("/{a}", "/b"), route("/{a}/{b}", "/b")])).await;

    for target in ["//other.invalid/", "///other.invalid", "/\\other.invalid/"] {
        let response = weir.get(target).await;
        let location = response.header("location").unwrap_or_default();
        assert!(
            !location.starts_with("//") && !location.starts_with("/\\"),
            "{target} led to {location}"
        );
    }
}

#[tokio::test]
async fn only_exact_built_in_paths_are_taken() {
    let endpoints = json!([
        route("/v1/__health", "/a"),
        route("/__healthy", "/b"),
        route("/svc/__debug/x", "/c")
    ]);

    assert_routes(
        endpoints,
        &[("/v1/__health", "/a"), ("/__healthy", "/b"), ("/svc/__debug/x", "/c")],
    )
    .await;
}
