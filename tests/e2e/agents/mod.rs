//! Async agents and AMQP backends, against a real broker.
