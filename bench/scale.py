"""The pipeline at scale beside itself, its costliest inputs, and its table as that grows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import guira
from compare import Plan, Row, take_turns
from machine import BOTH_CORES, BenchError

GROUPS = ",".join(f"239.1.0.{number}" for number in range(1, 9))
LISTS = f"--set=port.p0.groups={GROUPS} --set=port.p1.groups={GROUPS}"
WORKLOADS = [
    ("10,000 hosts", "--hosts=10000", 0.9),
    ("100,000 hosts", "--hosts=100000", 0.7),
    ("4,096 hosts on 256 ports", "--hosts=4096 --ports=256", 0.6),
    ("4,096 hosts on 1,024 ports", "--hosts=4096 --ports=1024", 0.4),
    ("Half multicast", "--multicast=0.5", 0.7),
    ("Half multicast, of which the ports' masks pass half", f"--multicast=0.5 {LISTS}", None),
    ("Half broadcast", "--broadcast=0.5", 0.7),
    ("Every frame retagged", "--retag", 0.85),
    ("100,000 hosts, one frame in ten from a new station", "--hosts=100000 --churn=0.1", None),
]
FIRST_SLOTS = 1 << 15


def beside_plain(plan: Plan, workloads: Sequence[tuple[str, str, float | None]]) -> list[Row]:
    """Each workload has its name, its options and its target."""
    # The machine's speed changes within a second, so each workload has its own short runs of the peer beside it.
    plan = plan if plan.smoke else replace(plan, rounds=10 * plan.rounds, seconds=plan.seconds / 25)

    def row(work: str, options: str, target: float | None) -> Row:
        rates = take_turns(
            plan,
            {
                work: partial(guira.pipeline_mpps, plan, *options.split()),
                "plain": partial(guira.pipeline_mpps, plan),
            },
        )
        return Row(work, "Mpps", rates[work], "1,000 hosts on two ports", rates["plain"], target)

    return [row(*workload) for workload in workloads]


def against_itself(plan: Plan) -> list[Row]:
    return beside_plain(plan, WORKLOADS)


def worst(plan: Plan) -> list[Row]:
    def inputs() -> dict[str, Any]:
        result = guira.on_cores(BOTH_CORES, "bench", "worst", "--seconds", plan.seconds / 10)
        if result["skipped"]:
            raise BenchError(f"some inputs were skipped: {result['skipped']}")
        return {effect["name"]: effect for effect in result["inputs"]}

    runs = take_turns(plan, {"worst": inputs}, quietly=True)["worst"]

    def microseconds(name: str, field: str) -> list[float]:
        return [run[name][field] / 1e3 for run in runs]

    def row(name: str, bound: str) -> Row:
        if bound == "slice":
            waits = [microseconds(own, "bystander_ns") for own in [name, ordinary]]
            return Row(f"{name}, a bystander's wait", "µs", waits[0], ordinary, waits[1])
        costs = [microseconds(own, "cost_ns") for own in [name, report]]
        return Row(name, "µs", costs[0], report, costs[1], at_most=20 if bound == "fixed" else None)

    ordinary, report = "Known unicast", "IGMPv3 report, 1 record"
    return [row(name, effect["bound"]) for name, effect in runs[0].items() if name != report]


def burst(stations: int, *options: str) -> Any:
    """The table's thread has the other core, unless a worker has it too."""
    command = ["bench", "pipeline", "--addresses=random", f"--burst={stations}", *options]
    return guira.on_cores(BOTH_CORES, *command)


def growth(plan: Plan) -> list[Row]:
    stations = 20_000 if plan.smoke else 2_000_000
    learned = take_turns(
        plan,
        {
            work: partial(lambda own: float(burst(stations, own)["fdb"]["learned"]), option)
            for work, option in [("one worker", "--workers=1"), ("two workers", "--workers=2")]
        },
    )
    rows = [
        Row(
            f"New stations learned in a burst, {work}",
            "Stations",
            own,
            "Sent",
            [stations] * len(own),
            1,
        )
        for work, own in learned.items()
    ]

    # An array is left when it is a quarter full, and is empty before its stations have doubled.
    slots = 4 * FIRST_SLOTS if plan.smoke else 1024 * FIRST_SLOTS
    enough = 20_000 if plan.smoke else slots // 4

    def slowest_microseconds(key: str) -> float:
        result = burst(enough, f"--set=table.{key}={slots}")
        if (result["fdb"]["slots"], result["fdb"]["learned"]) != (slots, enough):
            raise BenchError(f"the table did not grow to hold every station: {result['fdb']}")
        return float(result["latency_ns"]["p999"]) / 1e3

    times = take_turns(
        plan, {key: partial(slowest_microseconds, key) for key in ["max_slots", "slots"]}
    )
    work = f"A batch's p99.9 while the table grows to {slots // FIRST_SLOTS:,} times its size"
    return [
        *rows,
        Row(work, "µs", times["max_slots"], "Already that large", times["slots"], at_most=2),
    ]
