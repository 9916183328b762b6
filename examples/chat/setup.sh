# shellcheck shell=bash
export CHAT_BACKEND=ws://${BACKENDS#http://}
