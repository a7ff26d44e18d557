#!/usr/bin/env python3
"""Measures Guira beside its peers, which it installs from Debian. Needs root and two cores."""

import argparse
import os
import platform
import re
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from unittest import mock

import fabric
import guira
import in_memory
import live
import ports
import redundancy
import release
import rings
import scale
import sending
import services
import tables
from compare import Plan, Row, table
from machine import CORES, PROJECT, BenchError, stolen_seconds

SUITES: dict[str, Callable[[Plan], list[Row]]] = {
    "rings": rings.against_testpmd,
    "rings-ovs": rings.against_ovs,
    "wire": rings.line_rate,
    "pipeline": in_memory.pipeline,
    "scale": scale.against_itself,
    "worst": scale.worst,
    "growth": scale.growth,
    "ovs": in_memory.open_vswitch,
    "churn": in_memory.churn,
    "workers": in_memory.workers,
    "features": in_memory.features,
    "history": in_memory.history_memory,
    "table": tables.lookups_and_inserts,
    "capture": in_memory.large_capture,
    "frames": live.small_frames,
    "idle": live.idle,
    "tcp": live.tcp,
    "xdp-memory": live.xdp_memory,
    "topspeed": sending.top_speed,
    "pacing": sending.rates,
    "gaps": sending.gaps,
    "sending": sending.growth,
    "vxlan": fabric.throughput,
    "evpn": fabric.convergence,
    "diff": fabric.unwrapping,
    "failover": redundancy.failover,
    "redundancy": redundancy.pipeline,
    "services": services.costs,
    "release": release.against_release,
    "ports": ports.silent_ports,
}


PAGE = PROJECT / "docs/performance.md"


# The suites of each of the page's tables, by the mark that stands before and after it. A table
# names one machine, so it is written whole or not at all.
AGAINST_ITSELF = ["release", "ports"]
KERNEL = ["tcp", "vxlan", "xdp-memory"]
CORE = ["pipeline", "scale", "growth", "churn", "table", "capture"]
RINGS = ["rings", "rings-ovs", "wire"]
REDUNDANCY = ["failover", "redundancy"]
SERVICES = ["services", "worst"]
SENDING = ["topspeed", "pacing", "gaps", "sending"]
TABLES = {
    f"<!-- bench/run.py --write {' '.join(SENDING)} -->": SENDING,
    "<!-- bench/run.py --write services worst -->": SERVICES,
    "<!-- bench/run.py --write failover redundancy -->": REDUNDANCY,
    "<!-- bench/run.py --write rings rings-ovs wire -->": RINGS,
    "<!-- bench/run.py --write tcp vxlan xdp-memory -->": KERNEL,
    f"<!-- bench/run.py --write {' '.join(CORE)} -->": CORE,
    "<!-- bench/run.py --write -->": [
        name
        for name in SUITES
        if name not in RINGS + KERNEL + CORE + REDUNDANCY + SERVICES + SENDING + AGAINST_ITSELF
    ],
    "<!-- bench/run.py --write release ports -->": AGAINST_ITSELF,
}


def tables_to_write(suites: list[str]) -> list[str]:
    """The marks of the tables that the suites fill, checked before any time goes into measuring."""
    marks = [mark for mark, own in TABLES.items() if set(own) & set(suites)]
    for mark in marks:
        if missing := [name for name in TABLES[mark] if name not in suites]:
            raise BenchError(f"--write replaces a whole table; also run {' '.join(missing)}")
        if PAGE.read_text().count(mark) != 2:
            raise BenchError(f"{PAGE} must have {mark} before and after the table")
    return marks


def measure(suite: str, plan: Plan) -> list[Row]:
    """The core's targets hold for both vector paths, so a machine with AVX-512 measures AVX2 too."""
    rows = SUITES[suite](plan)
    if suite in CORE and not plan.smoke and guira.vector_path() == "avx512":
        with mock.patch.dict(os.environ, GUIRA_SIMD="avx2"):
            rows += [replace(row, work=f"{row.work}, on AVX2") for row in SUITES[suite](plan)]
    return rows


def write_table(mark: str, rows: list[Row], rounds: int, steal: float) -> None:
    """Replaces what stands between the page's two copies of the mark."""
    before, _, after = PAGE.read_text().split(mark)
    simd = guira.vector_path()
    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [
        platform.machine()
    ]
    linux = ".".join(platform.release().split(".")[:2])
    setting = f"Medians of {rounds} or more rounds, with their range. {model[0]}, {len(CORES)} cores, {simd}, Linux {linux}."
    setting += f" Steal time was at most {steal:.0%} of a suite's."
    PAGE.write_text(f"{before}{mark}\n{setting}\n\n{table(rows)}\n{mark}{after}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; all by default"
    )
    parser.add_argument(
        "--rounds", type=int, default=5, help="measurements of each contender (default: 5)"
    )
    parser.add_argument(
        "--smoke", action="store_true", help="check quickly that each measurement works"
    )
    parser.add_argument(
        "--write",
        action="store_true",
        help=f"replace the tables of {PAGE.name} that the suites fill; the mark before each table there names its suites, and one with no names has all the rest",
    )
    arguments = parser.parse_args()
    if arguments.write and arguments.smoke:
        parser.error("--write needs real figures, which --smoke does not give")
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite is called {unknown.pop()}; choose from {', '.join(SUITES)}")
    if os.geteuid() != 0 or len(CORES) < 2 or arguments.rounds < 1:
        parser.error("this needs root, two cores and at least one round")
    # As an exception, SIGTERM unwinds the blocks that restore the machine.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))

    suites = arguments.suites or list(SUITES)
    marks = tables_to_write(suites) if arguments.write else []
    guira.binary()
    results: dict[str, list[Row]] = {}
    # Steal time tells a run on a busy hypervisor from a slower switch.
    steal: dict[str, float] = {}
    with tempfile.TemporaryDirectory(prefix="guira-bench-") as scratch:
        plan = Plan(
            Path(scratch),
            arguments.smoke,
            *((1, 0.2) if arguments.smoke else (arguments.rounds, 2.0)),
        )
        for name in suites:
            print(f"{name}:", file=sys.stderr)
            start, before = time.monotonic(), stolen_seconds()
            results[name] = measure(name, plan)
            steal[name] = (stolen_seconds() - before) / (time.monotonic() - start)
            print(f"  steal time: {steal[name]:.0%}", file=sys.stderr)
    for mark in marks:
        rows = [row for name in TABLES[mark] for row in results[name]]
        write_table(mark, rows, arguments.rounds, max(steal[name] for name in TABLES[mark]))
    rows = [row for own in results.values() for row in own]
    print(
        f"All {len(rows)} comparisons ran; a smoke run's figures mean nothing."
        if plan.smoke
        else table(rows)
    )


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"error: {error}")
