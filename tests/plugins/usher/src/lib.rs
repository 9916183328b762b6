//! Uses every socket hook, as the handshake's query and the messages tell it to.

use serde::Deserialize;
use weir_sdk::{Envelope, Filter, Request, Result, Socket, StatusCode, context, store};

const NAME: &str = "Name";

#[derive(Deserialize)]
struct Usher {}

#[weir_sdk::plugin]
impl Usher {
    fn on_request(&self, request: &mut Request) -> Result {
        context::set("came", if request.is_handshake() { "a handshake" } else { "a request" })
    }

    fn on_socket_open(&self, socket: &mut Socket, handshake: &mut Request) -> Result {
        if handshake.query_param("refuse").is_some() {
            return handshake.respond_json(StatusCode::FORBIDDEN, &"refused");
        }
        if handshake.query_param("close").is_some() {
            return socket.close(4403, "closed at once");
        }
        socket.set_attribute(NAME, &handshake.query_param("name").unwrap_or_default())?;
        socket.send("welcome")
    }

    fn on_client_message(&self, socket: &mut Socket, envelope: &mut Envelope) -> Result {
        let (text, name) = (String::from_utf8(envelope.body())?, name_of(socket));
        match text.split_once(' ').unwrap_or((&text, "")) {
            ("shout", rest) => return envelope.set_body(rest.to_uppercase()),
            ("kick", _) => return socket.close(4000, "kicked"),
            ("tell", whom) => socket.publish(&named(whom), format!("told by {name}"))?,
            ("whoami", _) => {
                let came = context::get_text("came").unwrap_or_default();
                socket.send(format!("{name}, after {came}"))?;
            }
            _ => {}
        }
        envelope.discard();
        Ok(())
    }

    fn on_backend_message(&self, envelope: &mut Envelope) -> Result {
        let text = String::from_utf8(envelope.body())?;
        match text.split_once(' ').unwrap_or((&text, "")) {
            ("count", _) => envelope.set_body(store::increment("calls", 1, None)?.to_string())?,
            ("only", whom) => envelope.set_filter(&named(whom))?,
            ("drop", _) => envelope.discard(),
            _ => {}
        }
        Ok(())
    }

    fn on_socket_close(&self, socket: &mut Socket, code: u16) -> Result {
        match name_of(socket) {
            name if name.is_empty() => Ok(()),
            name => socket.publish(&Filter::everyone(), format!("{name} left with {code}")),
        }
    }
}

fn name_of(socket: &Socket) -> String {
    socket.attribute(NAME).unwrap_or_default()
}

fn named(name: &str) -> Filter {
    Filter::everyone().with_session(NAME, name)
}
