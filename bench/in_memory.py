"""Comparisons with no network device: frames come from memory and are discarded."""

import dpdk
import guira
from compare import Plan, Row, interleave
from machine import BenchError, huge_pages, install


def replay(plan: Plan) -> list[Row]:
    install("dpdk", "dpdk-dev")
    frames = 4096
    files = guira.two_sides(plan, hosts=1000, frames=frames)

    def looped() -> float:
        summary = guira.on_one_core("replay", *files, "--loop", int(plan.seconds * 50e6 / frames))
        if summary["forwarded"] < 0.99 * summary["frames"]:
            raise BenchError(f"the replay did not forward its frames: {summary}")
        return float(summary["mpps"])

    with huge_pages(256):
        rates = interleave(
            plan, {"replay": looped, "testpmd": lambda: dpdk.pass_through_mpps(plan, files)}
        )
    return [
        Row(
            "`replay --loop`, 1,000 hosts",
            "Mpps",
            rates["replay"],
            "testpmd, no switching",
            rates["testpmd"],
            0.5,
        )
    ]
