#!/usr/bin/env bash
# What the demos start with: a built Guira, root, and cleaning up whatever they make.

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
clean_up() {
  local started
  mapfile -t started < <(jobs -p)
  if ((${#started[@]})); then
    kill "${started[@]}" 2>/dev/null || true
    wait
  fi
  for namespace in "${namespaces[@]}"; do
    ip netns del "$namespace"
  done
  rm -rf "$scratch"
}
trap clean_up EXIT

make_namespaces() {
  for name in "$@"; do
    ip netns add "$prefix-$name"
    namespaces+=("$prefix-$name")
  done
}

# Plugs host number $1 into the namespace $2, as the interface $3.
plug_host() {
  ip -n "$prefix-$2" link add "$3" up type veth peer name eth0 netns "$prefix-$1"
  ip -n "$prefix-$1" address add "192.0.2.$1/24" dev eth0
  ip -n "$prefix-$1" link set eth0 up
}

# Waits for the switch with the process id $1 to answer on the control socket $2.
await_switch() {
  local tries=0
  until "$guira" show ports --control "$2" &>/dev/null; do
    if ! kill -0 "$1" 2>/dev/null || ((++tries > 200)); then
      fail "the switch did not start"
    fi
    sleep 0.05
  done
}
