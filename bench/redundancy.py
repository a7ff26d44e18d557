"""How soon traffic resumes after a lost link, and what spanning tree and bonds cost the pipeline."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import guira
import ovs
import scale
from compare import Plan, Row, take_turns
from machine import OTHER_CORE, SWITCH_CORE, BenchError, Command, background, install, run
from network import Namespace, Network, namespaces, started, wait_for

LINKS = ["one", "two"]
PROTOCOLS = {"stp": "spanning tree", "lacp": "a bond"}
# Gives the number of stations in the switch's table.
Count = Callable[[], int]
Switch = Callable[[Plan, Namespace, int, str], AbstractContextManager[Count | None]]


@contextmanager
def guira_switch(plan: Plan, own: Namespace, number: int, protocol: str) -> Iterator[Count | None]:
    """Under spanning tree, switch 1 is the root and both use the first link."""
    ports = {
        "stp": f"{{name='one'}}, {{name='two'}}]\nstp = {{enabled=true, priority={4096 * number}}}",
        "lacp": f"{{name='bond0', members={LINKS}}}]",
    }
    config, control = (plan.scratch / f"{own.name}.{kind}" for kind in ["toml", "sock"])
    config.write_text(f"port = [{{name='host', edge=true}}, {ports[protocol]}")
    command: Command = [guira.binary(), "run", "--config", config, "--control", control]
    # Like Open vSwitch, it has both cores for its other threads.
    command = ["ip", "netns", "exec", own.name, *command, "--cores", own.core]
    with started(command, plan.scratch / f"{own.name}.log", "ready:"):
        stats: Command = [guira.binary(), "show", "stats", "--json", "--control", control]
        yield lambda: int(json.loads(run(stats))["fdb"]["entries"])


@contextmanager
def open_vswitch(plan: Plan, own: Namespace, number: int, protocol: str) -> Iterator[Count | None]:
    ports = {
        "stp": f"add-port br0 one -- add-port br0 two -- set bridge br0 rstp_enable=true "
        f"other_config:rstp-priority={4096 * number} -- set port one other_config:rstp-port-num=2 "
        "-- set port two other_config:rstp-port-num=3 "
        "-- set port host other_config:rstp-port-admin-edge=true",
        "lacp": "add-bond br0 bond0 one two lacp=active bond_mode=balance-tcp "
        "other_config:lacp-time=fast",
    }
    with ovs.bridge(Network(plan, own, []), []) as (instance, _):
        instance.vsctl(f"add-port br0 host -- {ports[protocol]}")
        yield None


def outage_ms(plan: Plan, switch: Switch, protocol: str, stations: Path, count: int) -> float:
    """Two switches have two links between them, of which the first is taken down."""
    with namespaces() as namespace, ExitStack() as undo:
        first, second = namespace("first", SWITCH_CORE), namespace("second", OTHER_CORE)
        hosts = namespace("hosts", OTHER_CORE)
        for link in LINKS:
            first.ip(f"link add {link} up type veth peer name {link} netns {second.name}")
            second.ip(f"link set {link} up")
        tables = []
        for number, own in enumerate([first, second], 1):
            own.ip(f"link add host up type veth peer name eth{number} netns {hosts.name}")
            hosts.ip(f"link set eth{number} up")
            tables.append(undo.enter_context(switch(plan, own, number, protocol)))
        # The topology changes of the start flush the tables, and the kernel holds back news of
        # links for a second.
        time.sleep(5)

        def is_taught() -> bool:
            if all(table() >= count for table in tables if table):
                return True
            hosts.run(guira.binary(), "replay", stations, "--to", "eth2", "--pps", 100_000)
            return False

        if not any(is_taught() for _ in range(12)):
            learned = [table() for table in tables if table]
            raise BenchError(f"the switches have learned {learned} of {count} stations")
        log = plan.scratch / "probe.log"
        command = hosts.command([sys.executable, Path(__file__).with_name("probe.py")])
        with background(command, log) as probe:
            wait_for("the probe", lambda: "ready" in log.read_text(), log)
            time.sleep(0.2)
            first.ip("link set one down")
            time.sleep(2.5)
            try:
                probe.communicate(timeout=30)
                return float(log.read_text().split()[-1])
            except (ValueError, subprocess.TimeoutExpired) as error:
                raise BenchError(f"the probe failed:\n{log.read_text()}") from error


def failover(plan: Plan) -> list[Row]:
    install("openvswitch-switch-dpdk")
    count, stations = 10_000 if plan.smoke else 1_000_000, plan.scratch / "stations.pcap"
    options = ["--hosts", count, "--frames", count, "--addresses=random", "--out", stations]
    run([guira.binary(), "gen", "--broadcast=1", *map(str, options)])
    rows = []
    for protocol, name in PROTOCOLS.items():
        times = take_turns(
            plan,
            {
                own: partial(outage_ms, plan, switch, protocol, stations, count)
                for own, switch in [("guira", guira_switch), ("ovs", open_vswitch)]
            },
        )
        work, ours = f"Outage under {name}, with {count:,} stations", times["guira"]
        rows += [
            Row(work, "ms", ours, "Open vSwitch, with two stations", times["ovs"], at_most=1),
            Row("The same", "ms", ours, "The limit", [50] * len(ours), at_most=1),
        ]
    return rows


def pipeline(plan: Plan) -> list[Row]:
    workloads = [
        ("Spanning tree on, and a port blocked", "--blocked", 0.97),
        ("Every frame in and out by bonds of two", "--members=2", 0.8),
        ("The same, with bonds of eight", "--members=8", None),
    ]
    # In shorter runs the protocols' start would count, and fewer would not tell a few percent.
    longer = replace(plan, rounds=2 * plan.rounds, seconds=2.5 * plan.seconds)
    return scale.beside_plain(plan if plan.smoke else longer, workloads)
