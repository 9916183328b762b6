# shellcheck shell=bash disable=SC2154
# The default demo also shows the chat, on a gateway of its own.

# shellcheck source=examples/chat/setup.sh
source examples/chat/setup.sh
start chat env WEIR_PORT=0 "${WEIR_BIN:-$binaries/weir}" run -c examples/chat/weir.json
chat=$(address_of chat) || failed chat
printf '\nA WebSocket chat is at http://%s/ (examples/chat/weir.json). Open it in two browser tabs.\n' "$chat"
