//! WebSockets: multiplexing, outages, sessions, direct mode and socket hooks.
