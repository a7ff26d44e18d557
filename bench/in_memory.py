"""Comparisons with no network device: frames come from memory and are discarded."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dpdk
import guira
import ovs
from compare import Plan, Row, best, take_turns
from machine import (
    BOTH_CORES,
    OTHER_CORE,
    SWITCH_CORE,
    BenchError,
    Command,
    huge_pages,
    install,
    pinned,
    run,
)


def frames_for(hosts: int) -> int:
    """As many as `guira bench pipeline` repeats."""
    return max(4096, 2 * hosts)


def looped_mpps(plan: Plan, files: list[Path], frames: int) -> float:
    loops = int(plan.seconds * 50e6 / frames)
    summary = guira.on_one_core("replay", *files, "--loop", loops, build=plan.build)
    if summary["forwarded"] < 0.99 * summary["frames"]:
        raise BenchError(f"the replay did not forward its frames: {summary}")
    return float(summary["mpps"])


def pipeline(plan: Plan) -> list[Row]:
    install("dpdk", "dpdk-dev")
    frames, crowd = frames_for(1000), 50_000 if plan.smoke else 1_000_000
    files = guira.two_sides(plan, hosts=1000, frames=frames)

    with huge_pages(256):
        rates = take_turns(
            plan,
            {
                "few": lambda: guira.pipeline_mpps(plan, "--hosts", 1000),
                "testpmd": lambda: dpdk.pass_through_mpps(plan, files),
                "many": lambda: guira.pipeline_mpps(plan, "--hosts", crowd),
                "replay": lambda: looped_mpps(plan, files, frames),
            },
        )
    return [
        Row(work, "Mpps", rates[name], "testpmd, no switching", rates["testpmd"], target)
        for name, work, target in [
            ("few", "Pipeline, 1,000 hosts", 1.1),
            ("many", f"Pipeline, {crowd:,} hosts", 0.55),
            ("replay", "`replay --loop`, 1,000 hosts", 0.5),
        ]
    ]


def open_vswitch(plan: Plan) -> list[Row]:
    install("dpdk", "dpdk-dev", "openvswitch-switch-dpdk")
    rows = []
    for hosts in [1000] if plan.smoke else [2, 1000, 100_000]:
        files = guira.two_sides(plan, hosts, frames_for(hosts))
        peers = {
            name: partial(ovs.dpdk_mpps, plan, files, caches) for name, caches in ovs.CACHES.items()
        }
        with huge_pages(1024):
            rates = take_turns(
                plan, {"guira": partial(guira.pipeline_mpps, plan, "--hosts", hosts)} | peers
            )
        name, theirs = best({name: rates[name] for name in peers})
        rows.append(
            Row(
                f"Pipeline, {hosts:,} hosts",
                "Mpps",
                rates["guira"],
                f"Open vSwitch, DPDK, {name}",
                theirs,
                3,
            )
        )
    return rows


def churn_mpps(plan: Plan, share: float) -> float:
    result = guira.pipeline(
        plan, "--hosts", 50_000 if plan.smoke else 936_000, "--load", 0.9, "--churn", share
    )
    if result["fdb"]["refused"] or result["fdb"]["learned"] < 0.99 * share * result["frames"]:
        raise BenchError(f"not every new station was learned: {result['fdb']}")
    return float(result["mpps"])


def churn(plan: Plan) -> list[Row]:
    rates = take_turns(
        plan, {"churn": lambda: churn_mpps(plan, 0.01), "calm": lambda: churn_mpps(plan, 0)}
    )
    return [
        Row(
            "1 new station in 100 frames at 90% load, none refused",
            "Mpps",
            rates["churn"],
            "No churn",
            rates["calm"],
            0.8,
        )
    ]


def workers(plan: Plan) -> list[Row]:
    plan = plan.finer()

    def mpps(count: int) -> float:
        return float(guira.pipeline(plan, "--workers", count, cores=BOTH_CORES)["mpps"])

    def apart() -> float:
        """What the two cores give when they share nothing."""
        with ThreadPoolExecutor() as pool:
            runs = [
                pool.submit(guira.pipeline, plan, cores=str(core))
                for core in [OTHER_CORE, SWITCH_CORE]
            ]
        return sum(float(run.result()["mpps"]) for run in runs)

    rates = take_turns(plan, {"one": lambda: mpps(1), "two": lambda: mpps(2), "apart": apart})
    work = "Two workers, 1,000 hosts"
    return [
        Row(work, "Mpps", rates["two"], "One worker", rates["one"], 1.8),
        Row(work, "Mpps", rates["two"], "Two processes at once", rates["apart"]),
    ]


def state_mpps(plan: Plan) -> float:
    """The history's thread has the other core, as it would on any machine with two."""
    with tempfile.TemporaryDirectory(dir=plan.scratch) as folder:
        return float(guira.pipeline(plan, "--state", folder, cores=BOTH_CORES)["mpps"])


def features(plan: Plan) -> list[Row]:
    plan = plan.finer()
    rates = take_turns(
        plan,
        {
            "plain": lambda: float(guira.pipeline(plan, cores=BOTH_CORES)["mpps"]),
            "state": lambda: state_mpps(plan),
        },
    )
    return [Row("With `--state`", "Mpps", rates["state"], "Without", rates["plain"], 0.95)]


def history_memory(plan: Plan) -> list[Row]:
    """Every frame is a new station, looked up in the history and added to it."""
    install("time")
    capture, stations = plan.scratch / "new.pcap", 20_000 if plan.smoke else 400_000

    def peak_megabytes(frames: int) -> float:
        run([guira.binary(), "gen", "--churn=1", "--pps=100", "--frames", frames, "--out", capture])
        with tempfile.TemporaryDirectory(dir=plan.scratch) as folder:
            limits = ["--set=state.memory=2MB", "--set=state.history_size=250MB"]
            replay: Command = [guira.binary(), "replay", capture, "--ports=1", "--state", folder]
            run(["time", "-f", "%M", "-o", plan.scratch / "peak", *replay, *limits])
        return int((plan.scratch / "peak").read_text()) * 1024 / 1e6

    small, large = peak_megabytes(stations), peak_megabytes(10 * stations)
    work = f"Peak memory with {10 * stations:,} stations' history, budget 2 MB (one run)"
    return [Row(work, "MB", [large], "With a tenth of them", [small], at_most=(small + 2) / small)]


def large_capture(plan: Plan) -> list[Row]:
    install("tcpdump", "time")
    file, size = plan.scratch / "large.pcap", 2e7 if plan.smoke else 1e9
    replay: Command = [guira.binary(), "replay", file]

    def speed(command: Command) -> float:
        start = time.monotonic()
        run(pinned(SWITCH_CORE, command))
        return file.stat().st_size / (time.monotonic() - start) / 1e9

    def peak_megabytes() -> float:
        run(["time", "-f", "%M", "-o", plan.scratch / "peak", *replay])
        return int((plan.scratch / "peak").read_text()) * 1024 / 1e6

    def generate(sizes: str, frames: float) -> None:
        run(
            [
                guira.binary(),
                "gen",
                "--hosts=1000",
                "--addresses=random",
                "--sizes",
                sizes,
                "--frames",
                int(frames),
                "--out",
                file,
            ]
        )
        run(["sync", file])

    rows = []
    for sizes, name, record in [("imix", "IMIX", 374), ("64", "64-byte", 76)]:
        generate(sizes, size / record)
        speeds = take_turns(
            plan.shorter(),
            {
                "guira": partial(speed, replay),
                "tcpdump": partial(speed, ["tcpdump", "-nr", file, "ether proto 0x9999"]),
            },
        )
        rows.append(
            Row(
                f"Replaying 1 GB of {name} frames",
                "GB/s",
                speeds["guira"],
                "`tcpdump -r`",
                speeds["tcpdump"],
                1.5,
            )
        )
    whole = [peak_megabytes() for _ in range(plan.rounds)]
    generate("64", size / 76 / 10)
    tenth = [peak_megabytes() for _ in range(plan.rounds)]
    return [
        *rows,
        Row("Its peak memory", "MB", whole, "For a tenth of the file", tenth, at_most=1.05),
    ]
