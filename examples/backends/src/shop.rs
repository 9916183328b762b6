//! A small shop: customers, orders, products, and a stock service that can be made to fail.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::StatusCode;
use serde_json::{Value, json};

use crate::{Request, Response, not_found, reply};

#[derive(Default)]
pub struct Shop {
    stock_is_down: AtomicBool,
}

impl Shop {
    pub fn answer(&self, request: &Request) -> Response {
        let path: Vec<_> = request.uri().path().split('/').skip(2).collect();
        let found = match (request.method().as_str(), path.as_slice()) {
            ("GET", ["customers", id]) => find(customers(), id),
            ("GET", ["customers", id, "orders"]) => {
                Some(matching(orders(), "customer_id", id).collect())
            }
            ("GET", ["orders", id]) => find(orders(), id),
            ("GET", ["products", id]) => find(products(), id),
            ("GET", ["stock"]) if self.stock_is_down.load(Relaxed) => {
                return reply(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    json!({"error": "database is away"}),
                );
            }
            ("GET", ["stock"]) => Some(json!({"kettle": 12, "teapot": 3})),
            (method @ ("PUT" | "DELETE"), ["outage"]) => {
                self.stock_is_down.store(method == "PUT", Relaxed);
                Some(json!({"outage": method == "PUT"}))
            }
            _ => None,
        };
        found.map_or_else(not_found, |body| reply(StatusCode::OK, body))
    }
}

fn find(table: Vec<Value>, id: &str) -> Option<Value> {
    matching(table, "id", id).next()
}

fn matching(table: Vec<Value>, column: &str, value: &str) -> impl Iterator<Item = Value> {
    table.into_iter().filter(move |row| row[column] == value)
}

fn customers() -> Vec<Value> {
    vec![
        json!({
            "id": "1",
            "name": "Ana",
            "password": "tea-for-two",
            "card": {"kind": "visa", "number": "4111111111111111"},
        }),
        json!({
            "id": "2",
            "name": "Bo",
            "password": "milk-first",
            "card": {"kind": "amex", "number": "378282246310005"},
        }),
    ]
}

fn orders() -> Vec<Value> {
    vec![
        json!({"id": "100", "customer_id": "1", "items": [{"product": "kettle", "count": 1}]}),
        json!({"id": "101", "customer_id": "1", "items": [{"product": "teapot", "count": 2}]}),
        json!({"id": "102", "customer_id": "2", "items": [{"product": "teapot", "count": 1}]}),
    ]
}

fn products() -> Vec<Value> {
    vec![
        json!({"id": "kettle", "title": "Copper kettle", "price": 49.5}),
        json!({"id": "teapot", "title": "Glass teapot", "price": 18}),
    ]
}
