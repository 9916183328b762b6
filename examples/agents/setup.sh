# shellcheck shell=bash
# A private RabbitMQ, which ends with the demo.

ensure_packages /usr/lib/rabbitmq/bin/rabbitmq-server:rabbitmq-server
announce "Starting a private RabbitMQ, which takes some seconds"
start broker scripts/rabbitmq
BROKER=amqp://guest:guest@$(address_of broker)/ || failed broker
export BROKER
