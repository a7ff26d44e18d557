"""Switches between two shared-memory rings, with testpmd or `guira bench wire` as the far ends."""

import json
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory

import dpdk
import guira
import ovs
from compare import Launch, Plan, Row, best, in_order, settled, stay_up, take_turns
from in_memory import frames_for
from machine import (
    OTHER_CORE,
    SWITCH_CORE,
    BenchError,
    huge_pages,
    install,
    run,
    running,
    suspended,
)
from network import Namespace, Network, namespaces, started, wait_for

KINDS = ["split", "packed", "memif"]
TITLES = {"split": "vhost-user, split", "packed": "vhost-user, packed", "memif": "memif"}
PASS_THROUGH = "testpmd, no switching"
TEN_GIGABIT_MPPS = 14.88
# The frame size, burst and number of bursts that each of two hosts starts with, and then sends back.
CIRCULATING = [(64, 32, 8), (1518, 32, 8), (64, 1, 1)]
SLICE = 0.06
WIRE_SECONDS = 0.2


@dataclass(frozen=True)
class Bench:
    """One measurement's kind of ring, and a namespace and a folder for its sockets."""

    plan: Plan
    kind: str
    namespace: Namespace
    folder: Path


@dataclass(frozen=True)
class Switch:
    process: int
    sockets: list[Path]
    # The switch's busy nanoseconds and its frames so far, if it tells them.
    work: Callable[[], tuple[float, int]] = lambda: (0, 0)


Starter = Callable[[Bench], AbstractContextManager[Switch]]


@contextmanager
def bench_for(plan: Plan, kind: str) -> Iterator[Bench]:
    with namespaces() as namespace, TemporaryDirectory(dir=plan.scratch) as folder:
        yield Bench(plan, kind, namespace("rings", SWITCH_CORE), Path(folder))


@contextmanager
def guira_switch(bench: Bench, build: Path | None = None) -> Iterator[Switch]:
    sockets, control = [bench.folder / name for name in "ab"], bench.folder / "control"
    ports = [f"{'memif' if bench.kind == 'memif' else 'vhost'}:{socket}" for socket in sockets]
    options = ["--control", str(control)]

    def work() -> tuple[float, int]:
        stats = json.loads(run([guira.binary(), "show", "stats", "--json", "--control", control]))
        # Only the frames that come before their destination has been learned are flooded.
        if sum(stats["dropped"].values()) or stats["flooded"] > 1e6:
            raise BenchError(
                f"frames were dropped or flooded: {stats['dropped']}, {stats['flooded']}"
            )
        return stats["busy_seconds"] * 1e9, stats["frames"]

    command = bench.namespace.command([build or guira.binary(), "run", *ports, *options])
    with started(command, bench.folder / "guira.log", "ready:") as process:
        yield Switch(process, sockets, work)


def memif_device(number: int, socket: Path, role: str) -> str:
    return f"net_memif{number},role={role},socket={socket},socket-abstract=no"


@contextmanager
def testpmd_switch(bench: Bench) -> Iterator[Switch]:
    sockets = [bench.folder / name for name in "ab"]
    devices = [
        memif_device(number, socket, "server")
        if bench.kind == "memif"
        else f"net_vhost{number},iface={socket}"
        for number, socket in enumerate(sockets)
    ]
    command = dpdk.testpmd(devices, "-i", "--auto-start", "--record-core-cycles")
    with dpdk.console(bench.namespace, command, bench.folder / "switch.log") as console:

        def work() -> tuple[float, int]:
            text = console.ask("show fwd stats all")
            found = re.search(r"total cycles=(\d+) / total io packets=(\d+)\) at (\d+) MHz", text)
            return (int(found[1]) / int(found[3]) * 1e3, int(found[2])) if found else (0, 0)

        yield Switch(console.process, sockets, work)


@contextmanager
def ovs_switch(bench: Bench, caches: Sequence[str]) -> Iterator[Switch]:
    net = Network(bench.plan, bench.namespace, [])
    with ovs.bridge(net, [*ovs.DPDK, *caches]) as (instance, process):
        instance.vsctl(
            " ".join(
                f"-- add-port br0 {name} -- set Interface {name} type=dpdkvhostuser"
                for name in "ab"
            )
        )
        sockets = [instance.folder / name for name in "ab"]
        wait_for("its sockets", lambda: all(map(Path.exists, sockets)))
        yield Switch(process, sockets)


@contextmanager
def generator(
    bench: Bench, switch: Switch, files: Sequence[Path], *options: str
) -> Iterator[dpdk.Console]:
    """testpmd on the other core. Its ports 0 and 1 are the rings, and 2 and 3 loop the `files`."""
    packed = int(bench.kind == "packed")
    rings = [
        memif_device(number, socket, "client")
        if bench.kind == "memif"
        else f"net_virtio_user{number},path={socket},queue_size=1024,packed_vq={packed}"
        for number, socket in enumerate(switch.sockets)
    ]
    captures = [f"net_pcap{port},rx_pcap={file},infinite_rx=1" for port, file in enumerate(files)]
    # By default it frees sent buffers only when its ring is full. Behind a switch that keeps up, that is a
    # thousand at once, which overflow its cache of buffers and slow it down.
    sizes = ["--rxd=1024", "--txd=1024", "--txfreet=960"]
    command = dpdk.testpmd([*rings, *captures], "-i", *sizes, *options, core=OTHER_CORE)
    with dpdk.console(bench.namespace, command, bench.folder / "generator.log") as console:
        wait_for("the links", lambda: console.ask("show port summary all").count(" up ") >= 2)
        yield console


@dataclass(frozen=True)
class Rate:
    """What came back to the generator, and how long the switch worked on each frame."""

    mpps: float
    busy_ns: float


@dataclass(frozen=True)
class Rig:
    """A switch with its generator. Both are suspended unless they are in use."""

    switch: Switch
    console: dpdk.Console

    @contextmanager
    def running(self) -> Iterator[dpdk.Console]:
        with running([self.switch.process, self.console.process]):
            yield self.console

    def circulate(self, size: int, burst: int, bursts: int) -> None:
        with self.running() as console:
            for command in ["stop", f"set txpkts {size - 4}", f"set burst {burst}"]:
                console.ask(command)
            console.ask("set flush_rx on")
            console.ask(f"start tx_first {bursts}")

    def measure(self, seconds: float) -> Rate:
        with self.running():
            before, mpps, after = self.switch.work(), self.console.mpps(seconds), self.switch.work()
        return Rate(mpps, (after[0] - before[0]) / max(after[1] - before[1], 1))


@contextmanager
def rig(plan: Plan, kind: str, start: Starter, files: Sequence[Path]) -> Iterator[Rig]:
    """With `files`, each ring is offered one as fast as the generator can. Without, frames circulate."""
    buffers = 32_768 + sum(file.stat().st_size // 76 for file in files)
    offering = ["--portlist=0,2,1,3", f"--total-num-mbufs={buffers}"]
    with (
        bench_for(plan, kind) as bench,
        start(bench) as switch,
        generator(
            bench, switch, files, *(offering if files else ["--forward-mode=mac"])
        ) as console,
    ):
        if files:
            console.ask("start")
            time.sleep(0.3)
        else:
            summary = console.ask("show port summary all")
            for port, address in enumerate(re.findall(r"\n\d\s+(\S{17})\s", summary)[::-1]):
                console.ask(f"set eth-peer {port} {address}")
        with suspended([switch.process, console.process]):
            yield Rig(switch, console)


def in_slices(plan: Plan, rigs: Mapping[str, Rig]) -> dict[str, Rate]:
    """The speed of a cache line between two virtual cores changes within seconds, so turns are short."""
    slices: dict[str, list[Rate]] = {name: [] for name in rigs}
    for number in range(max(1, round(plan.seconds / 2 / SLICE))):
        for name in in_order(number, rigs):
            slices[name].append(rigs[name].measure(SLICE))
    return {
        name: Rate(mean(rate.mpps for rate in own), mean(rate.busy_ns for rate in own))
        for name, own in slices.items()
    }


def compare_once(
    plan: Plan, kind: str, starters: Mapping[str, Starter], files: Sequence[Path]
) -> list[dict[str, Rate]]:
    """The rates with `files`, or else with each of `CIRCULATING`."""
    with ExitStack() as undo:
        rigs = {
            name: undo.enter_context(rig(plan, kind, it, files)) for name, it in starters.items()
        }
        if files:
            return [in_slices(plan, rigs)]
        results = []
        for size, burst, bursts in CIRCULATING:
            for own in rigs.values():
                own.circulate(size, burst, bursts)
            results.append(in_slices(plan, rigs))
        return results


def settled_mpps(plan: Plan, start: Starter, files: Sequence[Path]) -> float:
    """The rate on packed rings, once it has stopped rising."""
    with rig(plan, "packed", start, files) as own, own.running() as console:
        return settled(plan, console.mpps)


SWITCHES: dict[str, Starter] = {"guira": guira_switch, "testpmd": testpmd_switch}


def rows_of(title: str, rounds: Sequence[Mapping[str, Rate]], kind: str) -> list[Row]:
    """The rate, and the cycles of the processor's time-stamp counter that a frame takes."""
    ours, theirs = ([rates[name] for rates in rounds] for name in SWITCHES)
    work, gigahertz = f"{TITLES[kind]}, {title}", dpdk.counter_gigahertz()
    return [
        Row(work, "Mpps", [r.mpps for r in ours], PASS_THROUGH, [r.mpps for r in theirs], 0.95),
        Row(
            work,
            "Busy cycles a frame",
            [r.busy_ns * gigahertz for r in ours],
            PASS_THROUGH,
            [r.busy_ns * gigahertz for r in theirs],
        ),
    ]


def against_testpmd(plan: Plan) -> list[Row]:
    install("dpdk", "dpdk-dev")
    plan, crowd, rows = plan.shorter(), 1000 if plan.smoke else 100_000, []
    files = guira.two_sides(plan, crowd, frames_for(crowd))
    with huge_pages(1536):
        for kind in KINDS:
            orders = [in_order(number, SWITCHES) for number in range(plan.rounds)]
            rounds = [
                compare_once(plan, kind, order, []) + compare_once(plan, kind, order, files)
                for order in orders
            ]
            small, large, alone, many = zip(*rounds, strict=True)
            trips = {name: [2 / rates[name].mpps for rates in alone] for name in SWITCHES}
            rows += [
                *rows_of("2 hosts", small, kind),
                *rows_of(f"{crowd:,} hosts", many, kind),
                replace(rows_of("1,518 bytes", large, kind)[0], at_least=None),
                Row(
                    f"{TITLES[kind]}, a lone frame's round trip",
                    "µs",
                    trips["guira"],
                    PASS_THROUGH,
                    trips["testpmd"],
                ),
            ]
    return rows


def against_ovs(plan: Plan) -> list[Row]:
    install("dpdk", "dpdk-dev", "openvswitch-switch-dpdk")
    rows = []
    for hosts, target in [(1000, 1.3)] if plan.smoke else [(1000, 1.3), (100_000, 20)]:
        files = guira.two_sides(plan, hosts, frames_for(hosts))
        peers = {name: partial(ovs_switch, caches=caches) for name, caches in ovs.CACHES.items()}
        starters: dict[str, Starter] = {"guira": guira_switch, **peers}
        with huge_pages(1536):
            mpps = take_turns(
                plan,
                {name: partial(settled_mpps, plan, it, files) for name, it in starters.items()},
            )
        name, theirs = best({name: mpps[name] for name in peers})
        work, peer = f"{TITLES['packed']}, {hosts:,} hosts", f"Open vSwitch, DPDK, {name}"
        rows.append(Row(work, "Mpps", mpps["guira"], peer, theirs, target))
    return rows


@contextmanager
def wire_mpps(start: Starter, plan: Plan) -> Iterator[Callable[[], float]]:
    """The rate delivered on both ports together, in a trial that must lose nothing through Guira."""
    with bench_for(plan, "memif") as bench, start(bench) as switch:
        tester = replace(bench.namespace, core=OTHER_CORE)
        ports = [f"memif-client:{socket}" for socket in switch.sockets]
        load = ["--tests=overload", "--sizes=64", "--hosts=1000", "--gbps=100", "--json"]

        def measure() -> float:
            with running([switch.process]):
                result = tester.run(
                    guira.binary(), "bench", "wire", *ports, *load, f"--seconds={WIRE_SECONDS}"
                )
            trial = json.loads(result)["sizes"][0]["overload"]
            if start is guira_switch and trial["delivered"] != trial["sent"]:
                raise BenchError(f"frames were lost: {trial}")
            return float(trial["delivered_pps"]) / 1e6

        with suspended([switch.process]):
            yield measure


@contextmanager
def exchange_mpps(plan: Plan) -> Iterator[Callable[[], float]]:
    """What two cores exchange with no switch: on each, testpmd sends back what the other sent."""
    with rig(plan, "memif", testpmd_switch, []) as own:
        own.circulate(*CIRCULATING[0])
        yield lambda: own.measure(WIRE_SECONDS).mpps


def line_rate(plan: Plan) -> list[Row]:
    """The target is the line's rate, unless the cores cannot exchange that much with no switch."""
    install("dpdk", "dpdk-dev")
    plan = plan.shorter()
    peers: dict[str, Launch] = {
        "Through testpmd, no switching": partial(wire_mpps, testpmd_switch),
        "Two testpmds, nothing between": exchange_mpps,
    }
    launches: dict[str, Launch] = {"guira": partial(wire_mpps, guira_switch), **peers}
    with huge_pages(1024):
        rates = stay_up(plan, launches, turns=1 if plan.smoke else 6)
    work, line = "`bench wire` over memif, 1,000 hosts", [TEN_GIGABIT_MPPS] * plan.rounds
    fastest, most = best({name: rates[name] for name in peers})
    is_possible = max(median(most), median(rates["guira"])) >= TEN_GIGABIT_MPPS
    return [
        Row(work, "Mpps", rates["guira"], "10 GbE's line rate", line, 1 if is_possible else None),
        *(
            Row(work, "Mpps", rates["guira"], name, rates[name], 0.9 if name == fastest else None)
            for name in peers
        ),
    ]
