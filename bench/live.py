"""Comparisons on veth pairs, with the hosts on one core and the switch on the other."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dpdk
import guira
import ovs
from compare import Plan, Row, best, sliced, stay_up, take_turns
from machine import background, compiled_peer, cpu_seconds, huge_pages, install, kernel_setting
from network import (
    PORTS,
    Namespace,
    Network,
    guira_switch,
    linux_bridge,
    network,
    started,
    wait_for,
)

Switch = Callable[[Network], AbstractContextManager[int | None]]


def idle(plan: Plan) -> list[Row]:
    def percent_of_a_core() -> float:
        with network(plan, hosts=2) as net, guira_switch(net) as process:
            assert process
            start, before = time.monotonic(), cpu_seconds(process)
            time.sleep(plan.seconds * 2)
            return 100 * (cpu_seconds(process) - before) / (time.monotonic() - start)

    used = take_turns(plan, {"idle": percent_of_a_core})["idle"]
    return [
        Row(
            "An idle live switch",
            "% of a core",
            used,
            "A busy core",
            [100] * len(used),
            at_most=0.01,
        )
    ]


@contextmanager
def iperf(
    plan: Plan, hosts: list[Namespace], reverse: bool = False
) -> Iterator[Callable[[], float]]:
    """One TCP stream from the first host to the second, 192.0.2.2, in Gbit/s that the receiver has read."""
    client, server = hosts
    connect = ["iperf3", "-c", "192.0.2.2", "-t", "600", "--forceflush", *["--reverse"] * reverse]
    with (
        started(
            server.command(["iperf3", "-s", "--forceflush"]),
            plan.scratch / "server.log",
            "listening",
        ) as far,
        started(client.command(connect), plan.scratch / "client.log", "connected") as near,
    ):
        reads = Path(f"/proc/{near if reverse else far}/io")
        time.sleep(0.2)
        with sliced([near, far], lambda: int(reads.read_text().split()[1]) * 8e-9) as gbits:
            yield gbits


@contextmanager
def tcp_gbits(switch: Switch, plan: Plan) -> Iterator[Callable[[], float]]:
    with network(plan, hosts=2) as net, switch(net), iperf(plan, net.hosts) as gbits:
        yield gbits


@contextmanager
def small_kpps(switch: Switch, plan: Plan) -> Iterator[Callable[[], float]]:
    """The load of `deliver`, counted by the tester's interfaces."""
    load = ["eth1", "eth2", "--tests=overload", "--sizes=64", "--seconds=600"]
    with network(plan, hosts=1) as net, switch(net):
        command = net.hosts[0].command([guira.binary(), "bench", "wire", *load])
        with background(command, plan.scratch / "tester.log") as tester:

            def thousands() -> float:
                lines = Path(f"/proc/{tester.pid}/net/dev").read_text().splitlines()
                return (
                    sum(
                        int(line.split()[2])
                        for line in lines
                        if line.split()[0] in ["eth1:", "eth2:"]
                    )
                    / 1e3
                )

            # Until the tester has entered its namespace, the counts are another's.
            time.sleep(0.1)
            wait_for("the tester's frames", lambda: thousands() > 20)
            with sliced([tester.pid], thousands) as kpps:
                yield kpps


def tcp(plan: Plan) -> list[Row]:
    install("iperf3")
    program = compiled_peer("pass_through", plan.scratch)

    def pass_through(net: Network) -> AbstractContextManager[int]:
        command = net.switch.command([program, *PORTS])
        return started(command, net.plan.scratch / "pass_through.log", "ready")

    def row(work: str, plan: Plan, name: str, peer: Switch, at_least: float | None) -> Row:
        # Only with two contenders does reversing the order give each the same places.
        launches = {"guira": partial(tcp_gbits, guira_switch), name: partial(tcp_gbits, peer)}
        ours, theirs = stay_up(plan, launches).values()
        return Row(work, "Gbit/s", ours, name, theirs, at_least)

    # A connection's rate differs more between launches than within one.
    short = plan.finer()
    # A round's ratio varies by a tenth, so telling the median from the target takes a hundred rounds.
    long = short.repeated(5)
    rows = [
        row("Live TCP, default offloads", long, "Linux bridge", linux_bridge, 0.9),
        row("The same", short, "Packet sockets, no switching", pass_through, None),
    ]
    # Linux 5.19 brought the setting, and the deferred freeing that it turns off.
    if (setting := Path("/proc/sys/net/core/skb_defer_max")).exists():
        work = "The same, with `net.core.skb_defer_max=0` for both"
        with kernel_setting(setting, 0):
            rows.append(row(work, short, "Linux bridge", linux_bridge, 0.9))
    return rows


def xdp_memory(plan: Plan) -> list[Row]:
    def megabytes_a_queue(queues: int) -> float:
        """The process's memory and the kernel's, which keeps a record of each buffer for each queue."""

        def kilobytes(file: str, field: str) -> int:
            return int(Path(file).read_text().split(field)[1].split()[0])

        # The kernel frees the last switch's memory a moment after it has gone.
        time.sleep(plan.seconds)
        with network(plan, hosts=1, queues=queues) as net:
            before = kilobytes("/proc/meminfo", "VmallocUsed:")
            with guira_switch(net, "xdp") as process:
                kernel = kilobytes("/proc/meminfo", "VmallocUsed:") - before
                return (
                    (kernel + kilobytes(f"/proc/{process}/status", "VmRSS:")) / 1e3 / (2 * queues)
                )

    many, few = take_turns(plan, {str(n): partial(megabytes_a_queue, n) for n in [32, 8]}).values()
    return [
        Row(
            "Memory for each of an `xdp` port's 32 queues",
            "MB",
            many,
            "With 8 queues",
            few,
            at_most=1,
        )
    ]


@dataclass(frozen=True)
class Delivery:
    kpps: float
    cpu_ns_a_frame: float
    limited_by: str


def deliver(plan: Plan, switch: Switch) -> Delivery:
    """Offers 64-byte frames both ways as fast as one core can."""
    with network(plan, hosts=1) as net, switch(net) as process:

        def offer(seconds: float) -> Delivery:
            options = ["--tests=overload", "--sizes=64", f"--seconds={seconds}", "--json"]
            start, before = time.monotonic(), cpu_seconds(process) if process else 0
            result = json.loads(
                net.hosts[0].run(guira.binary(), "bench", "wire", "eth1", "eth2", *options)
            )["sizes"][0]
            used = cpu_seconds(process) - before if process else 0
            # A switch that polls is busy while the tester starts and ends too, which is left out.
            polled = used > 0.95 * (time.monotonic() - start)
            trial = result["overload"]
            cpu_ns = (seconds if polled else used) * 1e9 / trial["delivered"]
            return Delivery(trial["delivered_pps"] / 1e3, cpu_ns, result["limited_by"])

        offer(0.1)
        return offer(plan.seconds)


def small_frames(plan: Plan) -> list[Row]:
    install("dpdk", "dpdk-dev", "openvswitch-switch-dpdk")
    ours: dict[str, Switch] = {
        driver: partial(guira_switch, driver=driver) for driver in ["packet", "xdp"]
    }
    peers: dict[str, Switch] = {
        "testpmd, AF_PACKET": partial(
            dpdk.testpmd_switch, device="net_af_packet{number},iface={port},framecnt=2048"
        ),
        "testpmd, AF_XDP": partial(dpdk.testpmd_switch, device="net_af_xdp{number},iface={port}"),
        "Open vSwitch, AF_XDP": ovs.afxdp_switch,
    }
    switches = ours | peers | {"Linux bridge": linux_bridge}
    with huge_pages(512):
        results = take_turns(
            plan, {name: partial(deliver, plan, it) for name, it in switches.items()}
        )
    kpps = {name: [result.kpps for result in samples] for name, samples in results.items()}
    cpu = {name: [result.cpu_ns_a_frame for result in samples] for name, samples in results.items()}
    peer, _ = best({name: kpps[name] for name in peers})
    rows = []
    for driver in ours:
        work = f"Live 64-byte frames, `{driver}`"
        rows.append(
            Row(work, "kpps", kpps[driver], peer, kpps[peer], 1 if driver == "packet" else None)
        )
        rows.append(Row("The same, the switch's time a frame", "ns", cpu[driver], peer, cpu[peer]))
    others = [name for name in switches if name not in [*ours, peer]]
    return rows + [
        Row("Live 64-byte frames, `packet`", "kpps", kpps["packet"], name, kpps[name])
        for name in others
    ]
