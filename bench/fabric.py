"""Two nodes with a host each, joined by VXLAN: Guira beside the kernel's bridge and device."""

import itertools
import json
import shutil
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import guira
from compare import Plan, Row, stay_up, take_turns
from live import iperf
from machine import OTHER_CORE, PROJECT, SWITCH_CORE, background, install, run
from network import Namespace, namespaces, started, wait_for


@dataclass(frozen=True)
class Node:
    number: int
    space: Namespace
    host: Namespace
    folder: Path
    binary: Path

    def local(self) -> str:
        return f"198.51.100.{self.number}"

    def other(self) -> str:
        return f"198.51.100.{3 - self.number}"

    def configuration(self, name: str) -> Path:
        """A file of configs/, which is node 1's, as this node would have it."""
        text = (PROJECT / "configs" / name).read_text()
        parts = [part.replace("198.51.100.2", self.other()) for part in text.split("198.51.100.1")]
        (self.folder / name).write_text(self.local().join(parts))
        return self.folder / name


@contextmanager
def two_nodes(plan: Plan) -> Iterator[list[Node]]:
    with namespaces() as namespace:
        nodes = [
            Node(
                n,
                namespace(f"node{n}", core),
                namespace(f"host{n}", OTHER_CORE),
                plan.scratch / f"node{n}",
                plan.build or guira.binary(),
            )
            for n, core in [(1, SWITCH_CORE), (2, OTHER_CORE)]
        ]
        far_end = f"name eth0 mtu 1600 netns {nodes[1].space.name}"
        nodes[0].space.ip(f"link add eth0 mtu 1600 type veth peer {far_end}")
        for node in nodes:
            shutil.rmtree(node.folder, ignore_errors=True)
            node.folder.mkdir()
            node.space.ip(f"link add eth1 up type veth peer name eth0 netns {node.host.name}")
            for space, address in [
                (node.space, node.local()),
                (node.host, f"192.0.2.{node.number}"),
            ]:
                space.ip(f"address add {address}/24 dev eth0")
                space.ip("link set eth0 up")
        wait_for("the links", lambda: all(n.space.ip("link").count("state UP") == 2 for n in nodes))
        yield nodes


# Gives a function that counts the stations that the node has from the other.
Counter = Callable[[], int]


@contextmanager
def guira_node(node: Node, evpn: bool) -> Iterator[Counter]:
    file, control = node.configuration("evpn.toml"), f"--control={node.folder}/control.sock"
    if not evpn:
        file.write_text(file.read_text().replace("evpn = true", f'remotes = ["{node.other()}"]'))
    command = node.space.command([node.binary, "run", "--config", file, control])
    with started(command, node.folder / "guira.log", "ready:"):
        yield lambda: int(
            json.loads(run([guira.binary(), "show", "ports", "--json", control]))["ports"][1][
                "stations"
            ]
        )


@contextmanager
def kernel_node(node: Node, evpn: bool) -> Iterator[Counter]:
    remote = "nolearning" if evpn else f"remote {node.other()}"
    node.space.ip("link add br0 up type bridge mcast_snooping 0")
    node.space.ip("link set eth1 master br0")
    node.space.ip(
        f"link add vx0 up master br0 type vxlan id 10 dstport 4789 local {node.local()} {remote}"
    )
    log = node.folder / "monitor.log"
    with background(node.space.command(["bridge", "monitor", "fdb"]), log):
        yield lambda: log.read_text().count(f"dst {node.other()} self extern_learn")


# Whether the underlay has its offloads turned off, and what the rows call that.
LINKS = [(True, "packets of 1,550 bytes"), (False, "veth's offloads")]
WAYS = ["into", "out of"]


@contextmanager
def vxlan_gbits(
    first: Callable[[Node, bool], AbstractContextManager[Counter]], cut: bool, way: str, plan: Plan
) -> Iterator[Callable[[], float]]:
    """Node 1 is the one measured, and node 2 is always the kernel's."""
    with (
        two_nodes(plan) as nodes,
        first(nodes[0], False),
        kernel_node(nodes[1], False),
    ):
        for node in nodes if cut else []:
            features = [
                "tx-udp_tnl-segmentation",
                "tx-udp_tnl-csum-segmentation",
                "tx-udp-segmentation",
            ]
            node.space.run(
                "ethtool", "-K", "eth0", *(word for name in features for word in [name, "off"])
            )
        with iperf(plan, [node.host for node in nodes], reverse=way == "out of") as gbits:
            yield gbits


def throughput(plan: Plan) -> list[Row]:
    install("iperf3", "ethtool")
    rows = []
    for (cut, link), way in itertools.product(LINKS, WAYS):
        launches = {
            name: partial(vxlan_gbits, node, cut, way)
            for name, node in [("guira", guira_node), ("kernel", kernel_node)]
        }
        rates = stay_up(plan.shorter(), launches)
        work, peer = f"Live TCP {way} VXLAN, {link}", "Linux bridge and VXLAN"
        rows.append(Row(work, "Gbit/s", rates["guira"], peer, rates["kernel"], 0.7))
    return rows


def write_stations(path: Path, stations: range) -> Path:
    """A capture in which each sends one frame to itself, so that nothing is flooded."""
    records = (
        struct.pack("<4I", 0, 0, 60, 60)
        + 2 * struct.pack(">HI", 0x200, n)
        + b"\x88\xb5"
        + bytes(46)
        for n in stations
    )
    path.write_bytes(struct.pack("<6I", 0xA1B2C3D4, 0x40002, 0, 0, 65535, 1) + b"".join(records))
    return path


@contextmanager
def frr(node: Node) -> Iterator[None]:
    own = node.folder / "frr"
    run(["install", "-d", "-o", "frr", own])
    node.folder.parent.chmod(0o711)
    with ExitStack() as undo:
        for name, file in [
            ("zebra", Path("/dev/null")),
            ("bgpd", node.configuration("evpn-frr.conf")),
        ]:
            options = [
                "-f",
                file,
                "-i",
                own / name,
                "-z",
                own / "zserv",
                "--vty_socket",
                own,
                "-P0",
            ]
            options += ["-s90000000"] if name == "zebra" else []
            command = node.space.command([f"/usr/lib/frr/{name}", *map(str, options)])
            undo.enter_context(background(command, node.folder / f"{name}.log"))
            wait_for("zebra", (own / "zserv").exists, node.folder / "zebra.log")
        yield


def convergence(plan: Plan) -> list[Row]:
    install("frr")
    count = 100 if plan.smoke else 10_000

    def milliseconds(ours: bool) -> float:
        with two_nodes(plan) as nodes, ExitStack() as undo:
            counters = [
                undo.enter_context((guira_node if ours else kernel_node)(node, True))
                for node in nodes
            ]
            for node in nodes:
                undo.enter_context(frr(node))

            def spread(stations: range) -> float:
                capture = write_stations(plan.scratch / "stations.pcap", stations)
                start = time.monotonic()
                nodes[0].host.run(guira.binary(), "replay", capture, "--to=eth0", "--pps=100000")
                wait_for("the other node to have them", lambda: counters[1]() >= stations.stop - 1)
                return 1000 * (time.monotonic() - start)

            # The first waits for BGP to come up.
            spread(range(1, 2))
            time.sleep(plan.seconds)
            return spread(range(2, count + 2))

    times = take_turns(
        plan, {"guira": partial(milliseconds, True), "kernel": partial(milliseconds, False)}
    )
    return [
        Row(
            f"Live EVPN, {count:,} new addresses reach the other node",
            "ms",
            times["guira"],
            "Linux bridges",
            times["kernel"],
        )
    ]


def unwrapping(plan: Plan) -> list[Row]:
    """A saved table is read and unwrapped from a sketch."""
    sizes = [900, 9_000] if plan.smoke else [90_000, 900_000]
    for size in sizes:
        capture, state = (
            write_stations(plan.scratch / "stations.pcap", range(1, size + 1)),
            plan.scratch / f"{size}",
        )
        run([guira.binary(), "replay", capture, "--state", state, "--set=table.ops_per_packet=64"])
        run([guira.binary(), "sketch", state, "--out", plan.scratch / "other.sketch"])

    def nanoseconds(size: int) -> float:
        start = time.monotonic()
        result = guira.on_one_core("diff", plan.scratch / f"{size}", plan.scratch / "other.sketch")
        return 1e9 * (time.monotonic() - start) / int(result["entries_a"])

    small, large = take_turns(
        plan.finer(), {str(size): partial(nanoseconds, size) for size in sizes}
    ).values()
    return [
        Row(
            f"`diff` of {sizes[1]:,} entries, time for each",
            "ns",
            large,
            "With a tenth of them",
            small,
            at_most=1.2,
        )
    ]
