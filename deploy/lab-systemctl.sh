#!/usr/bin/env bash
# Stands in for systemctl on the lab's hosts. It runs a unit's ExecStart as its User, and ignores the rest of the unit.
set -euo pipefail
words=()
for word in "$@"; do [[ $word == -* ]] || words+=("$word"); done
verb=${words[0]}
[[ $verb != daemon-reload ]] || exit 0
unit=${words[1]%.service}
file=/etc/systemd/system/$unit.service
[[ -f $file ]] || {
  echo "Unit $unit.service not found." >&2
  exit 5
}

setting() { sed -n "s/^$1=//p" "$file"; }

is_active() { [[ -f /run/$unit.pid ]] && kill -0 "$(cat "/run/$unit.pid")" 2>/dev/null; }

start() {
  if is_active; then return; fi
  read -r -a command <<<"$(setting ExecStart)"
  cd /
  setsid setpriv --reuid "$(setting User)" --regid "$(setting User)" --clear-groups --no-new-privs "${command[@]}" \
    </dev/null >>"/var/log/$unit.log" 2>&1 &
  echo $! >"/run/$unit.pid"
}

stop() {
  if is_active; then kill -TERM "$(cat "/run/$unit.pid")"; fi
  while is_active; do sleep 0.05; done
}

case $verb in
  enable) ;;
  is-active) is_active ;;
  start) start ;;
  stop) stop ;;
  restart)
    stop
    start
    ;;
  *)
    echo "The lab's systemctl does not know $verb." >&2
    exit 1
    ;;
esac
