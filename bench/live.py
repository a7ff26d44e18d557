"""Comparisons on veth pairs, with the hosts on one core and the switch on the other."""

import json
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

import guira
from compare import Plan, Row, interleave
from machine import BenchError, cpu_seconds, install, run
from network import Network, guira_switch, linux_bridge, network, started

Switch = Callable[[Network], AbstractContextManager[int | None]]


def idle(plan: Plan) -> list[Row]:
    def percent_of_a_core() -> float:
        with network(plan, hosts=2) as net, guira_switch(net) as process:
            assert process
            start, before = time.monotonic(), cpu_seconds(process)
            time.sleep(plan.seconds * 2)
            return 100 * (cpu_seconds(process) - before) / (time.monotonic() - start)

    used = interleave(plan, {"idle": percent_of_a_core})["idle"]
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


def tcp_gbits(plan: Plan, switch: Switch) -> float:
    with network(plan, hosts=2) as net, switch(net):
        client, server = net.hosts
        with started(
            server.command(["iperf3", "-s", "--forceflush"]),
            plan.scratch / "iperf.log",
            "listening",
        ):
            amount = ["-n", "50M"] if plan.smoke else ["-t", str(round(plan.seconds))]
            result = json.loads(client.run("iperf3", "-c", "192.0.2.2", "--json", *amount))
    return float(result["end"]["sum_received"]["bits_per_second"]) / 1e9


def tcp(plan: Plan) -> list[Row]:
    install("iperf3")
    rates = interleave(
        plan,
        {
            "guira": lambda: tcp_gbits(plan, guira_switch),
            "bridge": lambda: tcp_gbits(plan, linux_bridge),
        },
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

    rates = interleave(plan, {"paced": arrival_rate})["paced"]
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
