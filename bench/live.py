"""Comparisons on veth pairs, with the hosts on one core and the switch on the other."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial

import dpdk
import guira
import ovs
from compare import Plan, Row, best, once, stay_up, take_turns
from machine import BenchError, cpu_seconds, huge_pages, install, run
from network import Namespace, Network, guira_switch, linux_bridge, network, started, wait_for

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
def iperf(plan: Plan, hosts: list[Namespace]) -> Iterator[Callable[..., float]]:
    """Gives a function from iperf3's options to Gbit/s from the first host to the second, 192.0.2.2."""
    client, server = hosts
    # iperf3 times only whole seconds, so a shorter run sends what the last one's rate would carry.
    megabytes, log = 50, plan.scratch / "iperf.log"

    def gbits(*options: str) -> float:
        nonlocal megabytes
        amount = ["-n", f"{megabytes}M"] if plan.seconds < 1 else ["-t", str(round(plan.seconds))]
        turns = log.read_text().count("listening")
        result = json.loads(client.run("iperf3", "-c", "192.0.2.2", "--json", *amount, *options))
        wait_for("iperf3 to listen again", lambda: log.read_text().count("listening") > turns)
        rate = float(result["end"]["sum_received"]["bits_per_second"]) / 1e9
        megabytes = 10 * round(12.5 * rate * plan.seconds + 1)
        return rate

    with started(server.command(["iperf3", "-s", "--forceflush"]), log, "listening"):
        yield gbits


@contextmanager
def tcp_gbits(switch: Switch, plan: Plan) -> Iterator[Callable[[], float]]:
    with network(plan, hosts=2) as net, switch(net), iperf(plan, net.hosts) as gbits:
        gbits()
        yield gbits


def tcp(plan: Plan) -> list[Row]:
    install("iperf3")
    rates = stay_up(
        plan.finest(),
        {"guira": partial(tcp_gbits, guira_switch), "bridge": partial(tcp_gbits, linux_bridge)},
    )
    return [
        Row(
            "Live TCP, default offloads",
            "Gbit/s",
            rates["guira"],
            "Linux bridge",
            rates["bridge"],
            0.8,
        )
    ]


def pacing(plan: Plan) -> list[Row]:
    install("tcpdump")
    asked, sent, seen = 50_000, plan.scratch / "paced.pcap", plan.scratch / "seen.pcap"
    frames = int(asked * plan.seconds)
    run([guira.binary(), "gen", "--hosts", 10, "--frames", frames, "--out", sent])

    def arrival_rate() -> float:
        """By the kernel's times of arrival at the far end."""
        log = plan.scratch / "tcpdump.log"
        with network(plan, hosts=1) as net:
            listen: list[str | int] = [
                "tcpdump",
                "-Z",
                "root",
                "-i",
                "eth1",
                "-B",
                65536,
                "-c",
                frames,
                "-w",
                str(seen),
            ]
            with started(net.hosts[0].command(listen), log, "listening"):
                net.switch.run(guira.binary(), "replay", sent, "--to", "p1", "--pps", asked)
                time.sleep(1.5)
        times = [float(line.split()[0]) for line in run(["tcpdump", "-ttnqr", seen]).splitlines()]
        if len(times) != frames:
            raise BenchError(f"{len(times)} of {frames} paced frames arrived")
        return (frames - 1) / (times[-1] - times[0])

    rates = take_turns(plan, {"paced": arrival_rate})["paced"]
    return [
        Row(
            "`replay --to --pps`",
            "pps",
            rates,
            "The rate asked for",
            [asked] * len(rates),
            0.99,
            1.01,
        )
    ]


@dataclass(frozen=True)
class Delivery:
    kpps: float
    cpu_ns_a_frame: float
    limited_by: str


@contextmanager
def deliver(switch: Switch, plan: Plan) -> Iterator[Callable[[], Delivery]]:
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
        yield partial(offer, plan.seconds)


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
            plan, {name: partial(once, plan, partial(deliver, it)) for name, it in switches.items()}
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
