#!/usr/bin/env bash
# Pings between two hosts through Guira, all in network namespaces that are removed afterwards.
# Builds Guira first, unless GUIRA names a binary. Arguments go to `guira run`: try `--driver xdp`.
set -euo pipefail

fail() {
  echo "demo: $1" >&2
  exit 1
}

if [[ -z ${GUIRA:-} ]]; then
  project=$(dirname "$0")/..
  cargo build --release --locked --manifest-path "$project/Cargo.toml" --target-dir "$project/target"
  GUIRA=$project/target/release/guira
fi
guira=$(type -P "$GUIRA") || fail "cannot run $GUIRA"
((EUID == 0)) || exec sudo env GUIRA="$(realpath "$guira")" bash "$0" "$@"
command -v ip >/dev/null || fail "install iproute2, for the ip command"
command -v ping >/dev/null || fail "install iputils-ping, for the ping command"

prefix=guira-demo-$$
scratch=$(mktemp -d)
namespaces=()
switch=
clean_up() {
  if [[ -n $switch ]] && kill "$switch" 2>/dev/null; then
    wait "$switch" || true
  fi
  for namespace in "${namespaces[@]}"; do
    ip netns del "$namespace"
  done
  rm -rf "$scratch"
}
trap clean_up EXIT

for name in switch 1 2; do
  ip netns add "$prefix-$name"
  namespaces+=("$prefix-$name")
done
for host in 1 2; do
  ip -n "$prefix-switch" link add "port$host" up type veth peer name eth0 netns "$prefix-$host"
  ip -n "$prefix-$host" address add "192.0.2.$host/24" dev eth0
  ip -n "$prefix-$host" link set eth0 up
done
control=(--control "$scratch/control.sock")

echo "192.0.2.1 --- port1 [ Guira ] port2 --- 192.0.2.2"
printf '\n$ guira run port1 port2 %s\n' "$*"
ip netns exec "$prefix-switch" "$guira" run port1 port2 "${control[@]}" "$@" &
switch=$!
tries=0
until "$guira" show ports "${control[@]}" &>/dev/null; do
  if ! kill -0 "$switch" 2>/dev/null || ((++tries > 200)); then
    fail "the switch did not start"
  fi
  sleep 0.05
done

printf '\n$ ping 192.0.2.2\n'
ip netns exec "$prefix-1" ping -c 3 -i 0.2 -w 10 192.0.2.2

printf '\n$ guira show fdb\n'
"$guira" show fdb "${control[@]}"

printf '\nStopping the switch, which prints its summary:\n'
kill "$switch"
wait "$switch"
switch=
