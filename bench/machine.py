"""Processes and machine settings, each undone when its `with` block ends."""

import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
CORES = sorted(os.sched_getaffinity(0))
# Whatever is measured runs here; load generators and control threads run on the first core.
SWITCH_CORE = CORES[-1]
OTHER_CORE = CORES[0]
BOTH_CORES = f"{OTHER_CORE},{SWITCH_CORE}"

Command = Sequence[str | Path | int | float]


class BenchError(Exception):
    """A measurement could not be made."""


def words(command: Command) -> list[str]:
    return [str(word) for word in command]


def pinned(core: int | str, command: Command) -> Command:
    return ["taskset", "-c", core, *command]


def run(command: Command, timeout: float = 300) -> str:
    """The command's standard output."""
    done = subprocess.run(
        words(command), capture_output=True, text=True, timeout=timeout, check=False
    )
    if done.returncode != 0:
        raise BenchError(
            f"{' '.join(words(command))} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}"
        )
    return done.stdout


def install(*packages: str) -> None:
    subprocess.run([PROJECT / "tests/install", *packages], check=True)


def compiled_peer(name: str, folder: Path, *flags: str) -> Path:
    """Builds one of the C programs in `peers`, for this very processor."""
    source, program = PROJECT / f"bench/peers/{name}.c", folder / name
    strict = ["-Wall", "-Wextra", "-Werror"]
    run(["cc", *strict, source, "-o", program, *flags, "-O3", "-march=native"])
    return program


@contextmanager
def background(command: Command, log: Path) -> Iterator[subprocess.Popen[str]]:
    """Runs the command, with its output in `log`, until the block ends."""
    with log.open("w") as out:
        process = subprocess.Popen(
            words(command), stdin=subprocess.PIPE, stdout=out, stderr=out, text=True
        )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(timeout=20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@contextmanager
def kernel_setting(setting: Path, value: int) -> Iterator[None]:
    """Changes a setting of the whole machine, and puts it back."""
    before = setting.read_text()
    try:
        setting.write_text(str(value))
        yield
    finally:
        setting.write_text(before)


@contextmanager
def huge_pages(count: int) -> Iterator[None]:
    """Reserves `count` more pages of 2 MiB, which DPDK needs for its best speed."""
    setting = Path("/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages")
    wanted = int(setting.read_text()) + count
    with kernel_setting(setting, wanted):
        if int(setting.read_text()) < wanted:
            raise BenchError(f"the kernel has no room for {count} huge pages; free some memory")
        yield


def stolen_seconds() -> float:
    """How long a hypervisor has kept each core waiting since boot, on average."""
    lines = [line.split() for line in Path("/proc/stat").read_text().splitlines()]
    ticks = [int(line[8]) for line in lines if line[0] in [f"cpu{core}" for core in CORES]]
    return sum(ticks) / len(ticks) / os.sysconf("SC_CLK_TCK")


def cpu_seconds(process: int) -> float:
    """The time that all of a process's threads have been running."""
    threads = Path(f"/proc/{process}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


@contextmanager
def signalled(
    first: signal.Signals, last: signal.Signals, processes: Sequence[int]
) -> Iterator[None]:
    for process in processes:
        os.kill(process, first)
    try:
        yield
    finally:
        for process in processes:
            os.kill(process, last)


# A contender that polls must be suspended while another is measured.
suspended = partial(signalled, signal.SIGSTOP, signal.SIGCONT)
running = partial(signalled, signal.SIGCONT, signal.SIGSTOP)
