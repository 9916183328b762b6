// What people type is only ever put in the page as text, never as markup.

/** @typedef {{button: HTMLButtonElement, lines: HTMLElement[], address: object}} Conversation */

const MAX_LINES = 500;
/** By "#room", or by a person's id. @type {Map<string, Conversation>} */
const conversations = new Map();
/** @type {WebSocket | undefined} */
let socket;
/** @type {Conversation | undefined} */
let current;
let ownId = "";

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} tag @param {string} text */
const holding = (tag, text) => Object.assign(document.createElement(tag), { textContent: text });

/** @param {string} text */
const report = (text) => element("status").replaceChildren(text);

/** Says whether it was sent. @param {object} message */
function send(message) {
  if (socket?.readyState !== WebSocket.OPEN) return false;
  socket.send(JSON.stringify(message));
  return true;
}

/** @param {Conversation | undefined} conversation */
function show(conversation) {
  current = conversation;
  for (const { button } of conversations.values()) {
    button.ariaCurrent = String(button === current?.button);
  }
  current?.button.classList.remove("unread");
  element("log").replaceChildren(...(current?.lines ?? []));
  element("log").lastElementChild?.scrollIntoView();
}

/** @param {string} parent @param {string} key @param {string} label @param {object} address */
function list(parent, key, label, address) {
  const button = /** @type {HTMLButtonElement} */ (holding("button", label));
  const conversation = conversations.get(key) ?? { button, lines: [], address };
  conversations.set(key, conversation);
  conversation.button.onclick = () => show(conversation);
  element(parent).append(conversation.button);
  return conversation;
}

/** @param {string} key @param {unknown} name @param {unknown} text */
function append(key, name, text) {
  const conversation = conversations.get(key);
  if (!conversation) return;
  const line = holding("p", typeof text === "string" ? text : JSON.stringify(text));
  line.prepend(holding("bdi", String(name)));
  conversation.lines = [...conversation.lines, line].slice(-MAX_LINES);
  if (conversation === current) show(current);
  else conversation.button.classList.add("unread");
}

/** @param {Record<string, string>} message */
function hear({ event, id, name, room, from, to, data, error }) {
  if (event === "welcome") ownId = id;
  if (event === "joined") show(list("rooms", `#${room}`, `# ${room}`, { action: "post", room }));
  if (event === "message") append(`#${room}`, name, data);
  if (event === "here" && id !== ownId) list("people", id, name, { to: id });
  if (event === "direct") append(from === ownId ? to : from, name, data);
  if (event === "gone") {
    conversations.get(id)?.button.remove();
    conversations.delete(id);
  }
  if (error) report(`Error: ${error}.`);
}

/** @param {string} name */
function enter(name) {
  const url = new URL(`/chat/as/${encodeURIComponent(name)}`, location.href);
  socket = new WebSocket(url.href.replace(/^http/, "ws"));
  element("enter").hidden = true;
  socket.onopen = () => {
    report(`You are ${name}.`);
    send({ action: "join", room: "lobby" });
  };
  socket.onmessage = ({ data }) => hear(JSON.parse(data));
  socket.onclose = ({ code }) => {
    report(`The connection closed (${code}). Enter again to go on.`);
    element("enter").hidden = false;
    conversations.forEach(({ button }) => button.remove());
    conversations.clear();
    current = undefined;
  };
  return true;
}

/** The text stays in its box unless it was used. @param {string} id @param {(text: string) => boolean} use */
function onSubmit(id, use) {
  const form = /** @type {HTMLFormElement} */ (element(id));
  form.onsubmit = (event) => {
    event.preventDefault();
    if (use(String(new FormData(form).get("text")))) form.reset();
  };
}

onSubmit("enter", enter);
onSubmit("join", (room) => send({ action: "join", room }));
onSubmit("say", (data) => current !== undefined && send({ ...current.address, data }));
