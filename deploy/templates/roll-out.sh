#!/usr/bin/env bash
# Installs every node over ssh and starts it. Nodes that were running restart one at a time, so the cluster stays up.
#
# Usage: roll-out.sh [--no-restart] [NODE...]
#   --no-restart   leave running nodes alone: enough for a renewed or revoked certificate
#   SSH            the command that reaches a host (default: ssh), such as "ssh -l admin -i key"
#
# hosts.txt says which host each node is on. The remote user is root, or may use sudo with no password.
set -euo pipefail
cd "$(dirname "$0")"
read -r -a ssh <<<"${SSH:-ssh}"

restart=yes
if [[ ${1:-} == --no-restart ]]; then
  restart=no
  shift
fi

all=()
hosts=()
while read -r node host; do
  all+=("$node")
  hosts+=("$host")
done <hosts.txt

fail() {
  echo "$1" >&2
  exit 1
}

host_of() {
  for index in "${!all[@]}"; do
    if [[ ${all[index]} == "$1" ]]; then
      echo "${hosts[index]}"
      return
    fi
  done
  fail "hosts.txt lists no node $1"
}

# as_root NODE SCRIPT: runs SCRIPT on the node's host, with the node's name as $1. SCRIPT holds no single quote.
as_root() {
  "${ssh[@]}" "$(host_of "$1")" "\$([ \"\$(id -u)\" = 0 ] || echo sudo -n) sh -ec '$2' sh $(printf %q "$1")"
}

# shellcheck disable=SC2016 # These are expanded on the host.
{
  install='folder=$(mktemp -d); trap "rm -rf $folder" EXIT; tar -xf - -C "$folder" --no-same-owner; sh "$folder/install.sh" "$1"'
  is_running='systemctl is-active --quiet "meridianfs-$1.service"'
  start='systemctl restart "meridianfs-$1.service"'
  await_ready='/usr/local/bin/meridianfs status "/etc/meridianfs/$1/cluster.yaml" --node "$1" --wait 2min >/dev/null'
}

require_ready() {
  # A switch has no data, and the cluster works without it.
  [[ -f nodes/$1/data-directory.txt ]] || return 0
  as_root "$1" "$await_ready" </dev/null ||
    fail "$1 is not ready, so the roll-out stops here. On $(host_of "$1"), see: journalctl -u meridianfs-$1"
}

if [[ $# -gt 0 ]]; then nodes=("$@"); else nodes=("${all[@]}"); fi
for node in "${nodes[@]}"; do host_of "$node" >/dev/null; done

started=()
running=()
for node in "${nodes[@]}"; do
  echo "$node: installing on $(host_of "$node")" >&2
  tar -cf - meridianfs.tar.gz install.sh "nodes/$node" | as_root "$node" "$install" || fail "$node could not be installed"
  if as_root "$node" "$is_running" </dev/null; then
    running+=("$node")
  else
    as_root "$node" "$start" </dev/null
    started+=("$node")
  fi
done
for node in ${started[@]+"${started[@]}"}; do require_ready "$node"; done

if [[ $restart == yes && ${#running[@]} -gt 0 ]]; then
  # Restarting one node while another is down could cost a partition its majority.
  for node in "${all[@]}"; do require_ready "$node"; done
  for node in "${running[@]}"; do
    echo "$node: restarting" >&2
    as_root "$node" "$start" </dev/null
    require_ready "$node"
  done
fi
echo "ready: ${nodes[*]}"
