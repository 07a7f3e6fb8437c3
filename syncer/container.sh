#!/bin/bash
# The entry point of the container image, and its health check.
set -euo pipefail

redis() {
  : "${COUNTER_REDIS_PASSWORD:?must be set, as this Redis takes connections from other containers}"
  # Through standard input, so that no list of processes shows it. In hexadecimal, any byte is safe there.
  local password
  password=$(printf %s "$COUNTER_REDIS_PASSWORD" | od -An -v -tx1 | tr -d '\n' | sed 's/ /\\x/g')
  exec redis-server /etc/counter-redis/redis.conf "$@" - <<<"bind * -::*
requirepass \"$password\""
}

health() {
  # Only the container of Redis has its append-only file.
  if compgen -G '/var/lib/counter-redis/*' >/dev/null; then
    [ "$(REDISCLI_AUTH=$COUNTER_REDIS_PASSWORD redis-cli -p "${COUNTER_REDIS_PORT:-6479}" PING)" = PONG ]
  else
    local status
    exec 3<>"/dev/tcp/127.0.0.1/${COUNTER_METRICS##*:}"
    printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3
    read -r _ status _ <&3
    [ "$status" = 200 ]
  fi
}

case ${1:-} in
  redis) redis --port "${COUNTER_REDIS_PORT:-6479}" "${@:2}" ;;
  syncer) exec counter-syncer "${@:2}" ;;
  health) health || exit 1 ;;
  *) exec "$@" ;;
esac
