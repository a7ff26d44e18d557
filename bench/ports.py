"""What a port that carries nothing, because it is idle or blocked, costs the other ports."""

import re
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import guira
from compare import Plan, Row, take_turns
from machine import BenchError, install
from network import Network, guira_switch, network


def round_trip_microseconds(net: Network) -> float:
    """The pings are far enough apart for the worker to fall asleep between them."""
    count = 20 if net.plan.smoke else 200
    replies = net.hosts[0].run("ping", "-n", "-c", count, "-i", 0.002, "-w", 20, "192.0.2.2")
    return 1000 * median(float(time) for time in re.findall(r"time=([\d.]+) ms", replies))


def idle_ports(plan: Plan) -> Row:
    install("iputils-ping")
    idle, contenders = 10 if plan.smoke else 200, {}
    # TAP devices take long to make and remove, so both switches stay up for all rounds.
    with ExitStack() as undo:
        for name, count in [("idle", idle), ("none", 0)]:
            own = replace(plan, scratch=plan.scratch / name)
            own.scratch.mkdir(exist_ok=True)
            net = undo.enter_context(network(own, hosts=2))
            undo.enter_context(guira_switch(net, more_ports=[f"tap:t{n}" for n in range(count)]))
            contenders[name] = partial(round_trip_microseconds, net)
        times = take_turns(plan, contenders)
    work = f"Live ping round trip beside {idle} idle TAP ports"
    return Row(work, "µs", times["idle"], "With none", times["none"], at_most=1.2)


STATION = bytes.fromhex("02000000ffff")
TO_ITSELF = (STATION + STATION + bytes.fromhex("88b5")).ljust(60, b"\0")
BPDU = (bytes.fromhex("0180c2000000") + STATION + bytes.fromhex("0026424203")).ljust(60, b"\0")


def write_third_port(path: Path, beside: Path, first_frame: bytes) -> Path:
    """Two frames, at the times of the first and last of `beside`. The second probes the block."""
    capture = beside.read_bytes()
    path.write_bytes(capture[: 24 + 16] + first_frame + capture[-76:-60] + TO_ITSELF)
    return path


def blocked_port(plan: Plan) -> Row:
    frames = 16_384
    files, loops = (
        guira.two_sides(plan, hosts=1000, frames=frames),
        int(plan.seconds * 50e6 / frames),
    )

    def mpps(first_frame: bytes, blocked_frames: int) -> float:
        third = write_third_port(plan.scratch / "third.pcap", files[0], first_frame)
        summary = guira.on_one_core(
            "replay", *files, third, "--loop", loops, "--set=port.p2.bpdu_guard=true"
        )
        if summary["dropped"]["bpdu_guard"] != blocked_frames:
            raise BenchError(f"BPDU guard did not drop {blocked_frames}: {summary['dropped']}")
        if summary["forwarded"] < 0.99 * summary["frames"]:
            raise BenchError(f"the other ports did not forward their frames: {summary['dropped']}")
        return float(summary["mpps"])

    rates = take_turns(
        plan, {"blocked": partial(mpps, BPDU, 2 * loops), "open": partial(mpps, TO_ITSELF, 0)}
    )
    work = "`replay --loop` beside a port that BPDU guard blocks"
    return Row(work, "Mpps", rates["blocked"], "With no BPDU", rates["open"], 0.97)


def silent_ports(plan: Plan) -> list[Row]:
    return [idle_ports(plan.finest()), blocked_port(plan.finest())]
