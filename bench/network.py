"""Two hosts and a switch between them, each in a network namespace that is removed afterwards."""

import itertools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import guira
from compare import Plan
from machine import OTHER_CORE, SWITCH_CORE, BenchError, Command, background, install, pinned, run

PORTS = ["p1", "p2"]
SERIALS = itertools.count()


@dataclass(frozen=True)
class Namespace:
    name: str
    core: int

    def command(self, command: Command) -> Command:
        return ["ip", "netns", "exec", self.name, *pinned(self.core, command)]

    def run(self, *command: str | Path | float) -> str:
        return run(self.command(command))

    def ip(self, arguments: str) -> str:
        return self.run("ip", *arguments.split())


@dataclass(frozen=True)
class Network:
    plan: Plan
    switch: Namespace
    # The far ends of p1 and p2 are eth1 and eth2, at 192.0.2.1 and .2 if they have a host each.
    hosts: list[Namespace]


@contextmanager
def namespaces() -> Iterator[Callable[[str, int], Namespace]]:
    """Gives a function that makes one from a name and a core."""
    install("iproute2")
    with ExitStack() as undo:

        def namespace(name: str, core: int) -> Namespace:
            made = Namespace(f"guira-bench-{os.getpid()}-{next(SERIALS)}-{name}", core)
            run(["ip", "netns", "add", made.name])
            undo.callback(run, ["ip", "netns", "del", made.name])
            made.run("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6")
            return made

        yield namespace


@contextmanager
def network(plan: Plan, hosts: int, queues: int = 1) -> Iterator[Network]:
    """With one host, that holds both far ends and no addresses, as a tester does."""
    with namespaces() as namespace:
        switch = namespace("switch", SWITCH_CORE)
        made = [namespace(f"host{number}", OTHER_CORE) for number in range(hosts)]
        for number, port in enumerate(PORTS, 1):
            host = made[(number - 1) % hosts]
            shape = f"numtxqueues {queues} numrxqueues {queues}"
            peer = f"name eth{number} {shape} netns {host.name}"
            switch.ip(f"link add {port} up {shape} type veth peer {peer}")
            if hosts > 1:
                host.ip(f"address add 192.0.2.{number}/24 dev eth{number}")
            host.ip(f"link set eth{number} up")
        wait_for("the links", lambda: switch.ip("link").count("state UP") == len(PORTS))
        yield Network(plan, switch, made)


def wait_for(what: str, holds: Callable[[], bool], log: Path | None = None) -> None:
    deadline = time.monotonic() + 30
    while not holds():
        if time.monotonic() > deadline:
            raise BenchError(
                f"gave up waiting for {what}\n{log.read_text()[-2000:] if log else ''}"
            )
        time.sleep(0.005)


@contextmanager
def started(command: Command, log: Path, ready: str) -> Iterator[int]:
    """Gives the process's id, once it has printed `ready`."""
    with background(command, log) as process:
        wait_for(f"{ready!r} in {log.name}", lambda: ready in log.read_text(), log)
        yield process.pid


@contextmanager
def guira_switch(
    net: Network, driver: str = "auto", more_ports: Sequence[str] = ()
) -> Iterator[int | None]:
    options = ["--driver", driver, "--control", net.plan.scratch / "control.sock"]
    binary = net.plan.build or guira.binary()
    command = net.switch.command([binary, "run", *PORTS, *more_ports, *map(str, options)])
    with started(command, net.plan.scratch / "guira.log", "ready:") as process:
        yield process


@contextmanager
def linux_bridge(net: Network) -> Iterator[int | None]:
    """It has no process: it runs on the sender's time."""
    net.switch.ip("link add br0 up type bridge")
    for port in PORTS:
        net.switch.ip(f"link set {port} master br0")
    yield None
