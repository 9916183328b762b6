//! Policies that admit or refuse a request: tokens, CORS, rate limits and validation.
