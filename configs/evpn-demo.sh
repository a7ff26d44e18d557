#!/usr/bin/env bash
# An EVPN fabric of three Guira nodes with a host each, in network namespaces that are removed
# afterwards. Needs FRR. Builds Guira first, unless GUIRA names a binary.
set -euo pipefail

configs=$(dirname "$0")
# shellcheck source=configs/demo-setup.sh
source "$configs/demo-setup.sh"
[[ -x /usr/lib/frr/bgpd ]] || fail "install frr"
chmod 711 "$scratch"

make_namespaces spine node{1,2,3} 1 2 3
ip -n "$prefix-spine" link add br0 up mtu 1600 type bridge
for n in 1 2 3; do
  node=(ip netns exec "$prefix-node$n")
  own=$scratch/$n
  install -d -o frr "$own"
  ip -n "$prefix-spine" link add "node$n" up mtu 1600 master br0 type veth peer name eth0 mtu 1600 netns "$prefix-node$n"
  "${node[@]}" ip address add "198.51.100.$n/24" dev eth0
  "${node[@]}" ip link set eth0 up
  plug_host "$n" "node$n" eth1
  # Only the host is to speak on that link.
  "${node[@]}" ip link set eth1 down addrgenmode none
  # The files are node 1's, so its address and this node's change places.
  for file in evpn.toml evpn-frr.conf; do
    sed "s/100\.1\b/100.X/; s/100\.$n\b/100.1/; s/100\.X/100.$n/" "$configs/$file" | install -m 644 /dev/stdin "$own/$file"
  done

  frr=(-z "$own/zserv" --vty_socket "$own" -P 0)
  "${node[@]}" /usr/lib/frr/zebra "${frr[@]}" -s 90000000 -i "$own/zebra.pid" -f /dev/null &>/dev/null &
  "${node[@]}" "$guira" run --config "$own/evpn.toml" --control "$scratch/node$n.sock" >/dev/null &
  await_switch $! "$scratch/node$n.sock"
  for _ in {1..100}; do
    [[ -S $own/zserv ]] || sleep 0.05
  done
  "${node[@]}" /usr/lib/frr/bgpd "${frr[@]}" -i "$own/bgpd.pid" -f "$own/evpn-frr.conf" &>/dev/null &
done

for n in 2 3; do
  printf '\nhost 1$ ping 192.0.2.%s    # once BGP is up\n' "$n"
  tries=0
  until ip netns exec "$prefix-1" ping -c 1 -W 1 "192.0.2.$n" &>/dev/null; do
    ((++tries < 30)) || fail "host $n cannot be reached"
  done
  ip netns exec "$prefix-1" ping -c 3 -i 0.2 -w 10 "192.0.2.$n"
done

for _ in {1..100}; do
  "$guira" diff "$scratch"/node{1,3}.sock --threshold 0 &>/dev/null && break
  sleep 0.05
done
printf '\nnode 1$ guira show fdb\n'
"$guira" show fdb --control "$scratch/node1.sock"
printf '\n$ guira diff node1.sock node3.sock\n'
(cd "$scratch" && "$guira" diff node1.sock node3.sock)
