//! Running a gateway: reload, shutdown, readiness, metrics and traces.
