//! Ways to reach and read backends: TLS, HTTP/2, discovery, caching and further encodings.
