"""Today's build beside the released one, which no row may fall behind."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import fabric
import guira
import in_memory
import live
from compare import Launch, Plan, Row, stay_up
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
    return binary_of(COMMIT)


def binary_of(commit: str) -> Path:
    folder = PROJECT / "target/released" / commit
    binary, archive = folder / "target/release/guira", folder / "source.tar"
    if not binary.exists():
        folder.mkdir(parents=True, exist_ok=True)
        run(["git", "-C", PROJECT, "archive", "--output", archive, commit])
        run(["tar", "-xf", archive, "-C", folder])
        places = [f"--manifest-path={folder}/Cargo.toml", f"--target-dir={folder}/target"]
        run(["cargo", "build", "--release", "--locked", *places], timeout=3600)
    return binary


def compare(plan: Plan, work: str, unit: str, launch: Launch, turns: int = 0) -> Row:
    released = guira.binary() if plan.smoke else released_binary()
    samples = stay_up(
        plan, {"today": launch, "released": lambda own: launch(replace(own, build=released))}, turns
    )
    return Row(work, unit, samples["today"], f"Release {COMMIT[:7]}", samples["released"], TARGET)


def in_memory_rows(plan: Plan) -> list[Row]:
    def pipeline(*options: str | int, cores: str | None = None) -> Callable[[Plan], float]:
        return lambda plan: float(guira.pipeline(plan, *options, cores=cores)["mpps"])

    frames = in_memory.frames_for(1000)
    files = guira.two_sides(plan, hosts=1000, frames=frames)
    measures: dict[str, Callable[[Plan], float]] = {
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

    def launch(
        measure: Callable[[Plan], float], plan: Plan
    ) -> AbstractContextManager[Callable[[], float]]:
        return nullcontext(partial(measure, plan))

    return [compare(plan, work, "Mpps", partial(launch, it), 1) for work, it in measures.items()]


def live_rows(plan: Plan) -> list[Row]:
    install("iperf3", "ethtool")
    rows = [
        compare(
            plan,
            f"Live 64-byte frames, `{driver}`",
            "kpps",
            partial(live.small_kpps, partial(guira_switch, driver=driver)),
        )
        for driver in ["packet", "xdp"]
    ]
    streams = {"Live TCP, default offloads": partial(live.tcp_gbits, guira_switch)} | {
        f"Live TCP {way} VXLAN, {link}": partial(fabric.vxlan_gbits, fabric.guira_node, cut, way)
        for cut, link in fabric.LINKS
        for way in fabric.WAYS
    }
    return rows + [compare(plan, work, "Gbit/s", launch) for work, launch in streams.items()]


def against_release(plan: Plan) -> list[Row]:
    return in_memory_rows(plan.finest()) + live_rows(plan.shorter())
