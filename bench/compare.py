"""Interleaved measurement of Guira and its peers, and the table of results."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mean, median
from tempfile import TemporaryDirectory
from typing import TypeVar

from machine import BenchError, running, suspended


@dataclass(frozen=True)
class Plan:
    """How thoroughly to measure. A smoke run only shows that every measurement works."""

    scratch: Path
    smoke: bool
    rounds: int
    seconds: float
    # The build that is measured, if it is not today's. The tools around it are always today's.
    build: Path | None = None

    def repeated(self, times: int, shorter_by: int = 1) -> "Plan":
        """So many times the rounds, except in a smoke run."""
        if self.smoke:
            return self
        return replace(self, rounds=times * self.rounds, seconds=self.seconds / shorter_by)

    def shorter(self) -> "Plan":
        """Twice the rounds at half the length, for contenders that take a second to start."""
        return self.repeated(2, shorter_by=2)

    def finer(self) -> "Plan":
        """More and shorter rounds, for contenders that start quickly. They even out more noise."""
        return self.repeated(4, shorter_by=4)

    def finest(self) -> "Plan":
        """Still more and shorter rounds, to tell apart contenders within a few percent."""
        return self.repeated(6, shorter_by=10)


@dataclass(frozen=True)
class Row:
    work: str
    unit: str
    guira: list[float]
    peer_name: str
    peer: list[float]
    at_least: float | None = None
    at_most: float | None = None

    def __post_init__(self) -> None:
        if not all(value > 0 for value in self.guira + self.peer):
            raise BenchError(f"a measurement is not above zero: {self}")

    def ratios(self) -> list[float]:
        """One for each round, so that a slow spell of the machine cancels out."""
        return [ours / theirs for ours, theirs in zip(self.guira, self.peer, strict=True)]

    def met(self) -> bool:
        ratio = median(self.ratios())
        return (self.at_least or 0) <= ratio <= (self.at_most or ratio)

    def target(self) -> str:
        bounds = [
            f"{sign} {bound:.3g}"
            for sign, bound in [("≥", self.at_least), ("≤", self.at_most)]
            if bound
        ]
        return (
            f"{' and '.join(bounds)}, {'met' if self.met() else '**missed**'}" if bounds else "None"
        )


Sample = TypeVar("Sample")


def in_order(round_number: int, contenders: Mapping[str, Sample]) -> dict[str, Sample]:
    """Reversed in every other round. Being first matters: it can even get a contender other memory."""
    return dict(list(contenders.items())[:: -1 if round_number % 2 else 1])


def take_turns(
    plan: Plan, contenders: Mapping[str, Callable[[], Sample]], quietly: bool = False
) -> dict[str, list[Sample]]:
    """Measures each contender once a round, in an order that reverses every round."""
    samples: dict[str, list[Sample]] = {name: [] for name in contenders}
    for round_number in range(plan.rounds):
        for name in in_order(round_number, contenders):
            samples[name].append(contenders[name]())
            if not quietly:
                print(f"  {name}: {samples[name][-1]}", file=sys.stderr)
    return samples


# Sets a contender up, and gives a function that measures it for a moment.
Launch = Callable[[Plan], AbstractContextManager[Callable[[], float]]]
SLICE = 0.03


def stay_up(plan: Plan, launches: Mapping[str, Launch], turns: int = 0) -> dict[str, list[float]]:
    """Sets all contenders up anew for each round, in which they take many short turns.

    The machine's speed changes within a second, so only turns this close tell contenders apart by a few
    percent. The order of launching reverses too, since the first to start gets other memory.
    """
    samples: dict[str, list[float]] = {name: [] for name in launches}
    in_turns = replace(plan, rounds=turns or round(plan.seconds / SLICE))
    for number in range(plan.rounds):
        with ExitStack() as undo:
            contenders = {}
            for name in in_order(number, launches):
                scratch = Path(undo.enter_context(TemporaryDirectory(dir=plan.scratch)))
                contenders[name] = undo.enter_context(
                    launches[name](replace(plan, scratch=scratch))
                )
            for name, own in take_turns(in_turns, contenders, quietly=True).items():
                samples[name].append(mean(own))
                print(f"  {name}: {samples[name][-1]}", file=sys.stderr)
    return samples


@contextmanager
def sliced(processes: Sequence[int], count: Callable[[], float]) -> Iterator[Callable[[], float]]:
    """Keeps a load suspended. Gives a function that runs it for a slice, and returns the rate of `count`."""

    def measure() -> float:
        with running(processes):
            time.sleep(SLICE / 6)
            start, before = time.monotonic(), count()
            time.sleep(SLICE)
            return (count() - before) / (time.monotonic() - start)

    with suspended(processes):
        yield measure


def settled(plan: Plan, rate_over: Callable[[float], float]) -> float:
    """A rate, once it has stopped rising. `rate_over` measures it for so many seconds."""
    last = 0.0
    for _ in range(0 if plan.smoke else 30):
        if (rate := rate_over(1)) < 1.1 * last:
            break
        last = rate
    return rate_over(plan.seconds)


def best(samples: Mapping[str, list[float]], lowest: bool = False) -> tuple[str, list[float]]:
    """The name and samples of the contender with the best median."""
    return (min if lowest else max)(samples.items(), key=lambda item: median(item[1]))


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def spread(values: list[float]) -> str:
    return f"{figure(median(values))} ({figure(min(values))}–{figure(max(values))})"


def table(rows: list[Row]) -> str:
    lines = ["| Work | Unit | Guira | Peer | Peer's figure | Ratio | Target |", "|---" * 7 + "|"]
    for row in rows:
        cells = [
            row.work,
            row.unit,
            spread(row.guira),
            row.peer_name,
            spread(row.peer),
            spread(row.ratios()),
            row.target(),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
