#!/usr/bin/env bash
# Pings between two hosts through Guira, all in network namespaces that are removed afterwards.
# Builds Guira first, unless GUIRA names a binary. Arguments go to `guira run`: try `--driver xdp`.
set -euo pipefail

# shellcheck source=configs/demo-setup.sh
source "$(dirname "$0")/demo-setup.sh"

make_namespaces switch 1 2
for host in 1 2; do
  plug_host "$host" switch "port$host"
done
control=(--control "$scratch/control.sock")

echo "192.0.2.1 --- port1 [ Guira ] port2 --- 192.0.2.2"
printf '\n$ guira run port1 port2 %s\n' "$*"
ip netns exec "$prefix-switch" "$guira" run port1 port2 "${control[@]}" "$@" &
switch=$!
await_switch "$switch" "$scratch/control.sock"

printf '\n$ ping 192.0.2.2\n'
ip netns exec "$prefix-1" ping -c 3 -i 0.2 -w 10 192.0.2.2

printf '\n$ guira show fdb\n'
"$guira" show fdb "${control[@]}"

printf '\nStopping the switch, which prints its summary:\n'
kill "$switch"
wait "$switch"
