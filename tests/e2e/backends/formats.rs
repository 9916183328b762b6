//! XML and RSS from backends; XML and YAML to clients.

use super::*;

async fn reading(encoding: &str) -> (Backend, Gateway) {
    let backend = Backend::start();
    let keys = endpoint(json!({}), json!({"encoding": encoding}));
    let weir = Gateway::in_front_of(&backend, json!({"max_nesting": 5, "endpoints": [keys]})).await;
    (backend, weir)
}

#[tokio::test]
async fn xml_becomes_strings_attributes_and_arrays() {
    let document = r#"<?xml version="1.0"?><!-- a note -->
        <s:user xmlns:s="urn:s" type="a&amp;b">
          <tag>1</tag> <name lang="en"> Ana &lt;&#233;&#x21; <![CDATA[<b>&amp;]]> </name> <tag>true</tag> <none/>
        </s:user>"#;
    let user = json!({"user": {
        "-s": "urn:s", "-type": "a&b", "tag": ["1", "true"], "none": "",
        "name": {"-lang": "en", "#text": "Ana <é! <b>&amp;"},
    }});
    let backend = Backend::replying(Reply::body(document).gzipped());
    for (keys, expected) in [
        (json!({}), user.clone()),
        (json!({"is_collection": true}), json!({"collection": user})),
        (json!({"target": "user", "allow": ["tag"]}), json!({"tag": ["1", "true"]})),
    ] {
        let keys = endpoint(json!({}), merged(keys, json!({"encoding": "xml"})));
        let weir = Gateway::with_endpoint(&backend, keys).await;

        assert_eq!(weir.get("/e").await.expect(200).json(), expected);
    }
}

#[tokio::test]
async fn entities_are_not_expanded() {
    let ((backend, weir), elsewhere) = (reading("xml").await, Backend::replying(Reply::ok()));
    let dtd = format!(
        r#"<!DOCTYPE a [<!ENTITY x "ha"><!ENTITY y "&x;&x;"><!ENTITY z SYSTEM "{}">]>"#,
        elsewhere.url()
    );
    backend.on("/b", Reply::body(dtd + "<a b='&y;'>&y; &z;</a>"));

    assert_eq!(weir.get("/e").await.json(), json!({"a": {"-b": "&y;", "#text": "&y; &z;"}}));
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn the_charset_comes_from_the_mark_the_declaration_or_the_header() {
    let (backend, weir) = reading("xml").await;
    let utf16: Vec<u8> = "\u{feff}<a>é</a>".encode_utf16().flat_map(u16::to_be_bytes).collect();
    for (body, content_type) in [
        (
            &b"<?xml version='1.0' encoding = 'ISO-8859-1'?><a>\xe9</a>"[..],
            "text/xml; charset=utf-8",
        ),
        (b"<a>\xe9</a>", "text/xml; Charset=\"windows-1252\""),
        ("\u{feff}<a>é</a>".as_bytes(), "text/xml; charset=latin1"),
        ("<?xml version='1.0' encoding='utf-16'?><a>é</a>".as_bytes(), "text/xml"),
        (&utf16, "text/xml"),
    ] {
        backend.on("/b", Reply::body(body.to_vec()).header("content-type", content_type));
        assert_eq!(weir.get("/e").await.expect(200).json(), json!({"a": "é"}), "{body:?}");
    }
}

#[tokio::test]
async fn broken_xml_is_a_failure_that_names_its_cause() {
    let (backend, weir) = reading("xml").await;
    let nested = |depth| ("<a>".repeat(depth) + &"</a>".repeat(depth)).into_bytes();
    backend.on("/b", Reply::body(nested(5)));
    weir.get("/e").await.expect(200);

    for (body, reason) in [
        (&nested(6)[..], "max_nesting"),
        (b"<a><b>1</b>", "ends too early"),
        (b"<a></b>", "invalid XML"),
        (b"{}", "not XML"),
        (b"<a>\xe9</a>", "not valid UTF-8"),
        (b"<?xml version='1.0' encoding='runes'?><a/>", "charset"),
    ] {
        backend.on("/b", Reply::body(body.to_vec()));
        assert_contains(&weir.get("/e").await.expect(502).error(), &[reason]);
    }
}

#[tokio::test]
async fn rss_and_atom_give_the_same_keys() {
    let (backend, weir) = reading("rss").await;
    let rss = r#"<rss version="2.0"><channel><title>News</title><description>All</description>
        <language>en</language><managingEditor>ana@example.com (Ana)</managingEditor><category>c</category>
        <image><url>/i.png</url></image>
        <item><title>One</title><link>/1</link><guid>g</guid><description><![CDATA[<p>Hi]]></description>
          <pubDate>Mon, 01 Jan 2024 10:00:00 +0100</pubDate><enclosure url="/a.mp3" type="audio/mpeg"/></item>
        </channel></rss>"#;
    backend.on("/b", Reply::body(rss));
    let item = json!({
        "title": "One", "link": "/1", "links": ["/1"], "guid": "g", "description": "<p>Hi",
        "published": "Mon, 01 Jan 2024 10:00:00 +0100", "publishedParsed": "2024-01-01T09:00:00Z",
        "enclosures": [{"url": "/a.mp3", "type": "audio/mpeg"}],
    });
    let expected = json!({
        "type": "rss", "title": "News", "description": "All", "language": "en", "categories": ["c"],
        "author": {"name": "Ana", "email": "ana@example.com"}, "custom": null, "copyright": "",
        "published": "", "updated": "", "img_url": "/i.png", "items": [item],
    });
    assert_eq!(weir.get("/e").await.expect(200).json(), expected);

    let atom = r#"<feed xmlns="http://www.w3.org/2005/Atom"><title>News</title><subtitle>All</subtitle>
        <entry><link rel="edit" href="/edit"/><link href="/1"/><author><name>Bo</name></author>
        <updated>2024-01-01T09:00:00Z</updated></entry></feed>"#;
    backend.on("/b", Reply::body(atom));
    let feed = weir.get("/e").await.expect(200).json();
    let entry = &feed["items"][0];
    assert_eq!(
        [
            &feed["type"],
            &feed["description"],
            &entry["link"],
            &entry["author"]["name"],
            &entry["updatedParsed"]
        ],
        ["atom", "All", "/1", "Bo", "2024-01-01T09:00:00Z"]
    );

    backend.on("/b", Reply::body("<html/>"));
    assert_contains(&weir.get("/e").await.expect(502).error(), &["neither RSS nor Atom"]);
}

#[tokio::test]
async fn xml_output_is_sorted_escaped_and_has_one_root() {
    let backend = Backend::start();
    let weir =
        Gateway::with_endpoint(&backend, endpoint(json!({"output_encoding": "xml"}), json!({})))
            .await;
    for (reply, expected) in [
        (
            r#"{"u": {"n": "<&>", "-t": "\"", "l": [1.50, true]}}"#,
            r#"<u t="&quot;"><l>1.50</l><l>true</l><n>&lt;&amp;&gt;</n></u>"#,
        ),
        (
            r#"{"b": null, "a": "", "1 <x>": "\u0000"}"#,
            "<doc><_1__x_>\u{fffd}</_1__x_><a/><b/></doc>",
        ),
        (r#"{"list": [1, 2]}"#, "<doc><list>1</list><list>2</list></doc>"),
        ("{}", "<doc/>"),
    ] {
        backend.on("/b", Reply::json_text(reply));
        let response = weir.get("/e").await.expect(200);

        assert_eq!(
            (response.text().as_str(), response.header("content-type")),
            (expected, Some("application/xml"))
        );
    }
}

#[tokio::test]
async fn negotiate_takes_the_first_entry_on_offer() {
    let json = r#"{"u":{"l":[{"a":"no","b":1},[]],"-t":"http://a/b"}}"#;
    let xml = r#"<u t="http://a/b"><l><a>no</a><b>1</b></l><l/></u>"#;
    let yaml =
        "u:\n    -t: http://a/b\n    l:\n        - a: \"no\"\n          b: 1\n        - []\n";
    let backend = Backend::replying(Reply::json_text(json));
    let endpoints = ["negotiate", "yaml"]
        .map(|name| endpoint(json!({"endpoint": name, "output_encoding": name}), json!({})));
    let weir = Gateway::in_front_of(&backend, json!({"endpoints": endpoints})).await;

    for (accept, expected) in [
        ("", json),
        ("image/png", json),
        ("*/*, application/xml", json),
        ("text/html, Application/XML;q=0.1, application/json", xml),
        ("text/plain", yaml),
        ("application/x-yaml", yaml),
    ] {
        let response = weir.get("/negotiate").header("accept", accept).await.expect(200);
        assert_eq!((response.text().as_str(), response.header("vary")), (expected, Some("Accept")));
    }
    let response = weir.get("/yaml").await;
    assert_eq!(response.text(), yaml);
    assert_eq!(response.header("content-type"), Some("application/x-yaml; charset=utf-8"));
}
