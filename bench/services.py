"""What snooping by source, neighbour suppression and sFlow cost the pipeline, on and off."""

import json
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import guira
import release
from compare import Plan, Row, take_turns
from machine import BOTH_CORES, OTHER_CORE, BenchError, Command, background, pinned, run
from network import Namespace, namespaces, wait_for

# The last commit without these features.
BEFORE = "0fa434f"
STREAMS = ["--hosts=32", "--multicast=1"]


def collect() -> None:
    """Reads datagrams until it is ended."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 6343))
        print("ready", flush=True)
        while True:
            collector.recv(2000)


def on_both_cores(namespace: Namespace, command: Command) -> Command:
    return ["ip", "netns", "exec", namespace.name, *pinned(BOTH_CORES, command)]


@contextmanager
def with_collector(plan: Plan) -> Iterator[Namespace]:
    with namespaces() as namespace:
        own, log = namespace("sflow", OTHER_CORE), plan.scratch / "collector.log"
        own.ip("link set lo up")
        # The worker takes whichever core it starts on, so the collector must be free to take the other.
        with background(on_both_cores(own, [sys.executable, __file__]), log):
            wait_for("the collector", lambda: "ready" in log.read_text(), log)
            yield own


def sampled_mpps(plan: Plan, namespace: Namespace, *options: str) -> float:
    """The exporter and the collector have the other core."""
    command: Command = [
        guira.binary(),
        "bench",
        "pipeline",
        "--addresses=random",
        "--json",
        *options,
    ]
    result = json.loads(run(on_both_cores(namespace, [*command, f"--seconds={plan.seconds}"])))
    if options and not 0.9 < 1000 * result["sflow"]["samples"] / result["frames"] < 1.1:
        raise BenchError(f"not one frame in 1,000 was sampled: {result['sflow']}")
    return float(result["mpps"])


def costs(plan: Plan) -> list[Row]:
    # Many short rounds, since the targets are finer than the machine's changes of speed.
    plan = plan if plan.smoke else replace(plan, rounds=30 * plan.rounds, seconds=plan.seconds / 20)
    before = replace(plan, build=guira.binary() if plan.smoke else release.binary_of(BEFORE))

    def row(
        work: str,
        ours: Callable[[], float],
        peer: str,
        theirs: Callable[[], float],
        target: float | None,
    ) -> Row:
        rates = take_turns(plan, {work: ours, peer: theirs}, quietly=True)
        return Row(work, "Mpps", rates[work], peer, rates[peer], target)

    def pipeline(*options: str, of: Plan = plan) -> Callable[[], float]:
        return partial(guira.pipeline_mpps, of, *options)

    workloads = {
        "1,000 hosts": [],
        "half multicast": ["--multicast=0.5"],
        "every frame retagged": ["--retag"],
    }
    rows = [
        row(
            f"All off, {work}",
            pipeline(*options),
            f"Commit {BEFORE}",
            pipeline(*options, of=before),
            0.98,
        )
        for work, options in workloads.items()
    ]
    by_source, by_group = (pipeline(*STREAMS, f"--join={how}") for how in ["source", "any"])
    suppressing = pipeline("--set=bridge.neighbour_suppression=true")
    rows += [
        row("Multicast by source and group", by_source, "By group", by_group, 0.8),
        row("Neighbour suppression on", suppressing, "Off", pipeline(), None),
    ]
    with with_collector(plan) as namespace:
        plain = partial(sampled_mpps, plan, namespace)
        sampled = partial(plain, "--set=sflow.collector=127.0.0.1")
        return [*rows, row("sFlow, one frame in 1,000", sampled, "Off", plain, 0.97)]


if __name__ == "__main__":
    collect()
