"""DPDK's testpmd as a peer."""

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from compare import Plan
from machine import OTHER_CORE, PROJECT, SWITCH_CORE, BenchError, Command, background, run
from network import PORTS, Network, started


def testpmd(devices: Sequence[str], *options: str) -> Command:
    """One forwarding core that passes frames between two devices without looking at them."""
    cores = ["--lcores", f"0@{OTHER_CORE},1@{SWITCH_CORE}"]
    platform = [
        "--no-pci",
        "--in-memory",
        "--no-telemetry",
        *(f"--vdev={device}" for device in devices),
    ]
    forwarding = ["--forward-mode=io", "--no-flush-rx", "--mbcache=512", "--total-num-mbufs=32768"]
    return ["stdbuf", "-oL", "dpdk-testpmd", *cores, *platform, "--", *forwarding, *options]


def pass_through_mpps(plan: Plan, files: Sequence[Path]) -> float:
    """The rate, over both ports, at which testpmd loops two captures of small frames from memory."""
    devices = [f"net_pcap{port},rx_pcap={file},infinite_rx=1" for port, file in enumerate(files)]
    log = plan.scratch / "testpmd.log"
    # Small buffers keep its working set in cache; bursts of 32, 64 and 128 measure the same.
    with background(testpmd(devices, "-i", "--mbuf-size=384"), log) as process:

        def rates_after(commands: str, count: int) -> list[str]:
            """testpmd gives each port's rate since it was last asked."""
            assert process.stdin
            process.stdin.write(f"{commands}show port stats all\n")
            process.stdin.flush()
            for _ in range(600):
                if len(rates := re.findall(r"Tx-pps:\s*(\d+)\s", log.read_text())) >= count:
                    return rates
                time.sleep(0.05)
            raise BenchError(f"testpmd gave no rates:\n{log.read_text()[-2000:]}")

        rates_after("start\n", 2)
        time.sleep(0.2)
        rates_after("", 4)
        time.sleep(plan.seconds)
        return sum(int(rate) for rate in rates_after("", 6)[4:]) / 1e6


@contextmanager
def testpmd_switch(net: Network, device: str) -> Iterator[int | None]:
    """Passes frames between the two ports, each a `device` with {port} in it."""
    devices = [device.format(number=number, port=port) for number, port in enumerate(PORTS)]
    command = ["ip", "netns", "exec", net.switch.name, *testpmd(devices, "--auto-start")]
    with started(command, net.plan.scratch / "testpmd.log", "Press enter to exit") as process:
        yield process


def rte_hash(plan: Plan) -> Command:
    """Builds the program that measures it, for this very processor."""
    program = plan.scratch / "rte_hash"
    flags = run(["pkg-config", "--cflags", "--libs", "libdpdk"]).split()
    strict = ["-Wall", "-Wextra", "-Werror"]
    run(
        [
            "cc",
            *strict,
            PROJECT / "bench/peers/rte_hash.c",
            "-o",
            program,
            *flags,
            "-O3",
            "-march=native",
        ]
    )
    return [
        program,
        "--lcores",
        f"0@{SWITCH_CORE}",
        "--no-pci",
        "--in-memory",
        "--no-telemetry",
        "--",
    ]
