"""Today's build beside the released one, which no row may fall behind."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import fabric
import guira
import in_memory
import live
from compare import Plan, Row, take_turns
from machine import BOTH_CORES, PROJECT, BenchError, install, run
from network import guira_switch

COMMIT = (PROJECT / "tests/released/commit").read_text().strip()
TARGET = 0.97


def released_binary() -> Path:
    """GUIRA_RELEASED names an existing build. Otherwise one is made from git, and kept."""
    if given := os.environ.get("GUIRA_RELEASED"):
        if not os.access(given, os.X_OK):
            raise BenchError(f"GUIRA_RELEASED is {given}, which is not a program")
        return Path(given).resolve()
    folder = PROJECT / "target/released" / COMMIT
    binary, archive = folder / "target/release/guira", folder / "source.tar"
    if not binary.exists():
        folder.mkdir(parents=True, exist_ok=True)
        run(["git", "-C", PROJECT, "archive", "--output", archive, COMMIT])
        run(["tar", "-xf", archive, "-C", folder])
        places = [f"--manifest-path={folder}/Cargo.toml", f"--target-dir={folder}/target"]
        run(["cargo", "build", "--release", "--locked", *places], timeout=3600)
    return binary


def against_release(plan: Plan) -> list[Row]:
    install("iperf3", "ethtool")
    released = guira.binary() if plan.smoke else released_binary()
    plan, rows = plan.finest(), []

    def compare(
        works: list[str], unit: str, measure: Callable[[Plan], Sequence[float]], plan: Plan = plan
    ) -> None:
        """One measurement gives a figure for each of `works`."""
        builds = {"today": plan, "released": replace(plan, build=released)}
        samples = take_turns(plan, {name: partial(measure, it) for name, it in builds.items()})
        for index, work in enumerate(works):
            ours, theirs = ([sample[index] for sample in samples[name]] for name in builds)
            rows.append(Row(work, unit, ours, f"Release {COMMIT[:7]}", theirs, TARGET))

    def compare_one(work: str, unit: str, measure: Callable[[Plan], float]) -> None:
        compare([work], unit, lambda plan: [measure(plan)])

    def pipeline(*options: str | int, cores: str | None = None) -> Callable[[Plan], float]:
        return lambda plan: float(guira.pipeline(plan, *options, cores=cores)["mpps"])

    def kpps(driver: str, plan: Plan) -> float:
        return live.deliver(plan, partial(guira_switch, driver=driver)).kpps

    frames = in_memory.frames_for(1000)
    files = guira.two_sides(plan, hosts=1000, frames=frames)
    in_memory_rows: dict[str, Callable[[Plan], float]] = {
        **{
            f"Pipeline, {hosts:,} hosts": pipeline("--hosts", hosts)
            for hosts in ([1000] if plan.smoke else [2, 1000, 100_000, 1_000_000])
        },
        "1 new station in 100 frames at 90% load": partial(in_memory.churn_mpps, share=0.01),
        "Two workers, 1,000 hosts": pipeline("--workers", 2, cores=BOTH_CORES),
        "Every frame retagged": pipeline("--retag"),
        "With `--state`": in_memory.state_mpps,
        "`replay --loop`, 1,000 hosts": partial(in_memory.looped_mpps, files=files, frames=frames),
    }
    for work, measure in in_memory_rows.items():
        compare_one(work, "Mpps", measure)
    for driver in ["packet", "xdp"]:
        compare_one(f"Live 64-byte frames, `{driver}`", "kpps", partial(kpps, driver))
    compare_one(
        "Live TCP, default offloads", "Gbit/s", partial(live.tcp_gbits, switch=guira_switch)
    )
    # A fabric takes long to set up, so it gets half the rounds.
    fewer = replace(plan, rounds=(plan.rounds + 1) // 2)
    for cut, link in fabric.LINKS:
        works = [f"Live TCP {way} VXLAN, {link}" for way in fabric.WAYS]
        compare(works, "Gbit/s", partial(fabric.vxlan_gbits, ours=True, cut=cut), fewer)
    return rows
