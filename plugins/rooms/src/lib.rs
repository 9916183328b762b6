//! Lets WebSocket clients join rooms and post to them, without a trip to the backend.
//!
//! Membership is the socket attribute `room:NAME`. So it ends with the socket, needs no store, and
//! the backend can address a room with the session filter `{"room:NAME": "member"}`.

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};
use weir_sdk::serde_json::{self, value::RawValue};
use weir_sdk::{Envelope, Filter, Result, Socket, json};

const PREFIX: &str = "room:";
const MEMBER: &str = "member";
const LONGEST_NAME: usize = 64;

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Rooms {
    /// If given, the only rooms that exist.
    rooms: Option<Vec<String>>,
    /// For each client.
    max_rooms: usize,
    /// The attribute that a post shows as its sender's name.
    name_attribute: String,
    /// Keeps apart rooms of the same name on different paths of the endpoint.
    per_url: bool,
}

impl Default for Rooms {
    fn default() -> Self {
        Self { rooms: None, max_rooms: 16, name_attribute: "Username".to_owned(), per_url: false }
    }
}

#[derive(Deserialize)]
struct Command<'a> {
    action: Action,
    room: String,
    #[serde(borrow)]
    data: Option<&'a RawValue>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Join,
    Leave,
    Post,
}

/// The gateway writes the sender, so a client cannot pose as another.
#[derive(Serialize)]
struct Post<'a> {
    event: &'static str,
    room: &'a str,
    from: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    data: Option<&'a RawValue>,
}

#[weir_sdk::plugin]
impl Rooms {
    fn on_client_message(&self, socket: &mut Socket, envelope: &mut Envelope) -> Result {
        let body = envelope.body();
        // Serde would also read a struct from an array.
        let is_object = body.trim_ascii_start().starts_with(b"{");
        let Some(Command { action, room, data }) =
            serde_json::from_slice(&body).ok().filter(|_| is_object)
        else {
            return Ok(());
        };
        envelope.discard();

        let attribute = format!("{PREFIX}{room}");
        if let Some(reason) =
            self.objection(socket, action, &room, socket.attribute(&attribute).is_some())
        {
            return socket.send_json(&json!({"event": "error", "room": room, "error": reason}));
        }
        match action {
            Action::Join => {
                socket.set_attribute(&attribute, MEMBER)?;
                socket.send_json(&json!({"event": "joined", "room": room}))
            }
            Action::Leave => {
                socket.remove_attribute(&attribute)?;
                socket.send_json(&json!({"event": "left", "room": room}))
            }
            Action::Post => {
                let members = Filter::everyone().with_session(&attribute, MEMBER);
                let members = if self.per_url { members.with_url(&socket.url()) } else { members };
                let name = socket.attribute(&self.name_attribute);
                socket.publish_json(
                    &members,
                    &Post { event: "message", room: &room, from: socket.id(), name, data },
                )
            }
        }
    }
}

impl Rooms {
    fn objection(
        &self,
        socket: &Socket,
        action: Action,
        room: &str,
        is_member: bool,
    ) -> Option<&'static str> {
        let joined =
            || socket.attributes().iter().filter(|(name, _)| name.starts_with(PREFIX)).count();
        match action {
            _ if is_member => None,
            Action::Leave | Action::Post => Some("not a member"),
            Action::Join if !self.exists(room) => Some("no such room"),
            Action::Join if joined() >= self.max_rooms => Some("too many rooms"),
            Action::Join => None,
        }
    }

    fn exists(&self, room: &str) -> bool {
        match &self.rooms {
            Some(rooms) => rooms.iter().any(|name| name == room),
            None => (1..=LONGEST_NAME).contains(&room.len()) && !room.contains(char::is_control),
        }
    }
}
