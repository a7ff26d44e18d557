"""Open vSwitch as a peer: a private instance, with its forwarding thread on the switch's core."""

import re
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from compare import Plan, settled
from machine import OTHER_CORE, SWITCH_CORE, Command, background, run
from network import PORTS, Namespace, Network, network, wait_for

DAEMON = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk"
DPDK = [
    "dpdk-init=true",
    f"dpdk-lcore-mask={1 << OTHER_CORE:x}",
    r'dpdk-extra="--no-pci\t--in-memory\t--no-telemetry"',
]
# Which of its flow caches is fastest depends on the number of flows.
CACHES = {
    "EMC": ["emc-insert-inv-prob=1"],
    "SMC": ["emc-insert-inv-prob=0", "smc-enable=true"],
}


@dataclass(frozen=True)
class Instance:
    folder: Path
    namespace: Namespace

    def command(self, *command: str | Path) -> Command:
        folders = [
            f"{name}={self.folder}"
            for name in ["OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"]
        ]
        return ["ip", "netns", "exec", self.namespace.name, "env", *folders, *command]

    def vsctl(self, arguments: str) -> str:
        return run(self.command("ovs-vsctl", "--timeout=60", "--retry", *arguments.split()))

    def received(self) -> int:
        statistics = run(
            self.command("ovs-appctl", "-t", self.folder / "control", "dpif-netdev/pmd-stats-show")
        )
        return sum(int(count) for count in re.findall(r"packets received: (\d+)", statistics))


def show_log(log: Path) -> None:
    print(log.read_text()[-2000:], file=sys.stderr)


@contextmanager
def bridge(net: Network, settings: Sequence[str]) -> Iterator[tuple[Instance, int]]:
    """An instance with one learning bridge and no ports, and its daemon's process id."""
    with ExitStack() as undo:
        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(dir=net.plan.scratch)))
        ovs = Instance(folder, net.switch)
        run(ovs.command("ovsdb-tool", "create", folder / "conf.db"))
        database = ovs.command(
            "ovsdb-server", folder / "conf.db", f"--remote=punix:{folder}/db.sock"
        )
        undo.enter_context(background(database, folder / "database.log"))
        wait_for("its database", (folder / "db.sock").exists, folder / "database.log")
        common = [f"pmd-cpu-mask={1 << SWITCH_CORE:x}", "flow-limit=1000000", "max-idle=600000"]
        ovs.vsctl(
            "--no-wait init -- set Open_vSwitch . "
            + " ".join(f"other_config:{setting}" for setting in [*common, *settings])
        )
        daemon = undo.enter_context(
            background(ovs.command(DAEMON, f"--unixctl={folder}/control"), folder / "daemon.log")
        )
        wait_for("its daemon", (folder / "control").exists, folder / "daemon.log")
        undo.push(lambda failure, *_: show_log(folder / "daemon.log") if failure else None)
        ovs.vsctl(
            "add-br br0 -- set bridge br0 datapath_type=netdev other_config:mac-table-size=1000000"
        )
        yield ovs, daemon.pid


def dpdk_mpps(plan: Plan, files: Sequence[Path], caches: Sequence[str]) -> float:
    """Its rate, once it has stopped rising, looping two captures from memory."""
    with network(plan, hosts=1) as net, bridge(net, [*DPDK, *caches]) as (ovs, _):
        ovs.vsctl(
            " ".join(
                f"-- add-port br0 d{number} -- set Interface d{number} type=dpdk "
                f'options:dpdk-devargs="net_pcap{number},rx_pcap={file},infinite_rx=1"'
                for number, file in enumerate(files)
            )
        )

        def mpps(seconds: float) -> float:
            before, start = ovs.received(), time.monotonic()
            time.sleep(seconds)
            return (ovs.received() - before) / (time.monotonic() - start) / 1e6

        return settled(plan, mpps)


@contextmanager
def afxdp_switch(net: Network) -> Iterator[int | None]:
    with bridge(net, []) as (ovs, process):
        for port in PORTS:
            ovs.vsctl(f"add-port br0 {port} -- set Interface {port} type=afxdp")
        yield process
