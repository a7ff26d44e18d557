"""`guira replay --to` beside tcpreplay, into a veth pair."""

import random
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise
from pathlib import Path
from statistics import mean, median

import guira
from compare import Plan, Row, best, sliced, stay_up, take_turns
from machine import BOTH_CORES, Command, background, install, pinned, run
from network import Network, network, started, wait_for

FILE_HEADER = 24
# Seconds, nanoseconds, captured length and length on the wire.
RECORD = struct.Struct("<IIII")


def senders() -> dict[str, Command]:
    """Each is to be followed by the same options."""
    install("tcpreplay", "tcpdump", "time")
    return {
        "guira": [guira.binary(), "replay", "-i", "p1"],
        "tcpreplay": ["tcpreplay", "--no-flow-stats", "-i", "p1"],
    }


def generate(file: Path, frames: int, sizes: str = "64") -> Path:
    run([guira.binary(), "gen", "--hosts=10", "--sizes", sizes, "--frames", frames, "--out", file])
    return file


def records(capture: bytes | bytearray) -> Iterator[tuple[int, int, int]]:
    """Each record's offset, its time in nanoseconds and its length on the wire."""
    at = FILE_HEADER
    while at < len(capture):
        seconds, nanoseconds, captured, length = RECORD.unpack_from(capture, at)
        yield at, seconds * 10**9 + nanoseconds, length
        at += RECORD.size + captured


def send(net: Network, command: Command) -> None:
    run(["ip", "netns", "exec", net.switch.name, *pinned(BOTH_CORES, command)])


def arrivals(plan: Plan, command: Command, frames: int) -> list[tuple[int, int]]:
    """The kernel's time of arrival at the far end, and the length, of each frame."""
    seen, log = plan.scratch / "seen.pcap", plan.scratch / "tcpdump.log"
    listen: Command = [
        "tcpdump",
        "-Zroot",
        "-ieth1",
        "-B65536",
        "-s64",
        "--nano",
        f"-c{frames}",
        "-w",
        seen,
    ]
    with network(plan, hosts=1) as net, started(net.hosts[0].command(listen), log, "listening"):
        send(net, command)
        wait_for("every frame", lambda: "packets captured" in log.read_text(), log)
    return [(at, length) for _, at, length in records(seen.read_bytes())]


@contextmanager
def looping(command: Command, plan: Plan) -> Iterator[Callable[[], float]]:
    """Measures thousands of frames a second on one core, by what the far end has received."""
    file, log = generate(plan.scratch / "small.pcap", 10_000), plan.scratch / "log"
    with (
        network(plan, hosts=1) as net,
        background(net.switch.command([*command, "--topspeed", "--loop=0", file]), log) as process,
    ):

        def thousands() -> float:
            # A veth counts a frame as sent once its peer has taken it.
            lines = Path(f"/proc/{process.pid}/net/dev").read_text().splitlines()
            return sum(int(line.split()[10]) for line in lines if line.split()[0] == "p1:") / 1e3

        wait_for("frames", lambda: thousands() > 20, log)
        with sliced([process.pid], thousands) as measure:
            yield measure


def top_speed(plan: Plan) -> list[Row]:
    ours, theirs = senders().values()
    own = {"": ours, " `--verbatim`": [*ours, "--verbatim"], " on `xdp`": [*ours[:-1], "xdp:p1"]}
    peers = {"tcpreplay": theirs, "tcpreplay, preloaded": [*theirs, "-K"]}
    rates = stay_up(
        plan, {name: partial(looping, command) for name, command in (own | peers).items()}
    )
    peer = best({name: rates[name] for name in peers})
    return [Row(f"`--topspeed`{name}, 64 bytes", "kpps", rates[name], *peer, 1.5) for name in own]


def rates(plan: Plan) -> list[Row]:
    frames = int(50_000 * plan.seconds)
    file = generate(plan.scratch / "imix.pcap", frames, "imix")

    def rate(option: str, asked: int) -> float:
        seen = arrivals(plan, [*senders()["guira"], option, asked, file], frames)
        sent = frames - 1 if option == "--pps" else 8e-6 * sum(length for _, length in seen[:-1])
        return 1e9 * sent / (seen[-1][0] - seen[0][0])

    rows = []
    for option, unit, asked in [("--pps", "pps", 50_000), ("--mbps", "Mbit/s", 150)]:
        own = take_turns(plan, {option: partial(rate, option, asked)})[option]
        rows.append(
            Row(
                f"`{option}`, IMIX", unit, own, "The rate asked for", [asked] * len(own), 0.99, 1.01
            )
        )
    return rows


def gaps(plan: Plan) -> list[Row]:
    """A capture with random gaps, at its own pace."""
    rows = []
    for name, mean_gap in [("50 µs", 50), ("2 ms", 2000)]:
        frames, draw = int(plan.seconds * 1e6 / mean_gap), random.Random(1)
        file = generate(plan.scratch / "gaps.pcap", frames)
        # tcpreplay keeps time in whole microseconds.
        times = list(
            accumulate(1000 * round(draw.uniform(0.2, 1.8) * mean_gap) for _ in range(frames))
        )
        capture = bytearray(file.read_bytes())
        for (at, _, length), due in zip(list(records(capture)), times, strict=True):
            RECORD.pack_into(capture, at, 1 + due // 10**9, due % 10**9, length, length)
        file.write_bytes(capture)

        def errors(
            command: Command, times: list[int] = times, file: Path = file
        ) -> tuple[float, float]:
            seen = arrivals(plan, [*command, file], len(times))
            late = [at - due for (at, _), due in zip(seen, times, strict=True)]
            micros = [abs(this - last) / 1e3 for last, this in pairwise(late)]
            return median(micros), mean(micros)

        ours, theirs = senders().values()
        commands = {"guira": ours} | {
            f"tcpreplay, `-T {timer}`": [*theirs, "-K", "-T", timer] for timer in ["gtod", "nano"]
        }
        samples = take_turns(plan, {key: partial(errors, own) for key, own in commands.items()})
        for index, figure in enumerate(["Median", "Mean"]):
            own = {key: [pair[index] for pair in pairs] for key, pairs in samples.items()}
            work = f"{figure} error in gaps of about {name}"
            rows.append(Row(work, "µs", own.pop("guira"), *best(own, lowest=True), at_most=1))
    return rows


def growth(plan: Plan) -> list[Row]:
    frames = int(100_000 * plan.seconds)
    files = {
        factor: generate(plan.scratch / f"{factor}.pcap", factor * frames, "imix")
        for factor in (1, 10)
    }
    rows = []

    def cost(file: Path, options: Command) -> list[float]:
        report = plan.scratch / "cost"
        with network(plan, hosts=1) as net:
            start = time.monotonic()
            send(
                net,
                ["time", "-f", "%M", "-o", report, *senders()["guira"], "-t", *options, file],
            )
            return [time.monotonic() - start, int(report.read_text()) * 1024 / 1e6]

    for name, options in [("", []), (", preloaded", ["-K"])]:
        samples = take_turns(
            plan, {str(factor): partial(cost, file, options) for factor, file in files.items()}
        )
        for index, (figure, unit) in enumerate([("Time", "s"), ("Peak memory", "MB")]):
            small, large = ([pair[index] for pair in pairs] for pairs in samples.values())
            rows.append(
                Row(
                    f"{figure} to send {10 * frames:,} frames{name}",
                    unit,
                    large,
                    "A tenth of them",
                    small,
                    at_most=10,
                )
            )
    return rows
