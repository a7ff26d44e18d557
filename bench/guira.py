"""The Guira under test: a default release build."""

import json
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

from compare import Plan
from machine import PROJECT, SWITCH_CORE, pinned, run


@cache
def binary() -> Path:
    subprocess.run(["cargo", "build", "--release", "--locked"], cwd=PROJECT, check=True)
    return PROJECT / "target/release/guira"


def on_one_core(*arguments: str | Path | float) -> Any:
    """The JSON result of a command that has only the switch's core."""
    return json.loads(run(pinned(SWITCH_CORE, [binary(), *arguments, "--json"])))


def two_sides(plan: Plan, hosts: int, frames: int) -> list[Path]:
    """Two captures of 64-byte frames, each sent by half of the hosts to the other half."""
    files = [plan.scratch / f"{hosts}-{side}.pcap" for side in "ab"]
    run(
        [
            binary(),
            "gen",
            "--hosts",
            hosts,
            "--frames",
            frames,
            "--addresses=random",
            *(f"--out={file}" for file in files),
        ]
    )
    return files
