#!/usr/bin/env python3
"""Sends numbered frames of several flows both ways between eth1 and eth2, until its input closes.

It then prints the longest time, in milliseconds, for which some flow was lost. It prints "ready" once every flow
arrives. The kernel notes when a frame arrives, so a late reader makes no difference.
"""

import json
import os
import select
import socket
import struct
import sys
import time

FLOWS = 8
INTERVAL = 0.0005
SO_TIMESTAMPNS = 35
SO_RCVBUFFORCE = 33
ETH_P_IP = 0x0800
MARK = b"probe"
# What follows the headers: the mark, the flow, the round, and when that was sent.
PAYLOAD = struct.Struct("!5sBId")


def station(side: int) -> bytes:
    return bytes([2, 0, 0, 0, 0, 1 + side])


def headers(side: int, flow: int) -> bytes:
    addresses = bytes([198, 18, 0, 1 + side, 198, 18, 0, 2 - side])
    ip = struct.pack("!BBHIBBH", 0x45, 0, 28 + PAYLOAD.size, 0, 9, 17, 0) + addresses
    udp = struct.pack("!HHHH", 10_000 + flow, 9, 8 + PAYLOAD.size, 0)
    return station(1 - side) + station(side) + struct.pack("!H", ETH_P_IP) + ip + udp


def wire(name: str) -> socket.socket:
    own = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    own.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    own.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
    own.bind((name, ETH_P_IP))
    return own


# For each side and flow, the round of each frame that has arrived, when it was sent, and when it arrived.
Arrivals = dict[tuple[int, int], list[tuple[int, float, float]]]


def read(wires: list[socket.socket]) -> Arrivals:
    arrivals: Arrivals = {}
    for side, own in enumerate(wires):
        while select.select([own], [], [], 0)[0]:
            frame, ((_, _, stamp),), _, _ = own.recvmsg(2048, 64)
            mark, flow, number, sent = PAYLOAD.unpack_from(frame.ljust(60), 42)
            seconds, nanoseconds = struct.unpack("qq", stamp)
            if mark == MARK:
                arrival = (number, sent, seconds + nanoseconds / 1e9)
                arrivals.setdefault((side, flow), []).append(arrival)
    return arrivals


def outage(arrivals: list[tuple[int, float, float]], rounds: int) -> float:
    """From when the last frame before any loss was sent, until the first one after all losses arrived."""
    arrivals = sorted(arrivals)
    numbers = [number for number, _, _ in arrivals]
    if len(set(numbers)) < len(numbers) or numbers[:1] + numbers[-1:] != [0, rounds - 1]:
        sys.exit("a flow arrived twice, or did not resume")
    gaps = [at for at in range(1, len(numbers)) if numbers[at] != numbers[at - 1] + 1]
    return arrivals[gaps[-1]][2] - arrivals[gaps[0] - 1][1] if gaps else INTERVAL


def main() -> None:
    # If a switch could keep it from sending, an outage would go unseen.
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    wires = [wire("eth1"), wire("eth2")]
    starts = [(side, flow, headers(side, flow)) for side in (0, 1) for flow in range(FLOWS)]

    def send(number: int) -> None:
        for side, flow, start in starts:
            wires[side].send(start + PAYLOAD.pack(MARK, flow, number, time.time()))

    while len(read(wires)) < len(starts):
        send(0)
        time.sleep(0.1)
    print("ready", flush=True)
    rounds = 0
    while not select.select([sys.stdin], [], [], INTERVAL)[0]:
        send(rounds)
        rounds += 1
    time.sleep(0.3)
    arrivals = read(wires)
    longest = max(outage(arrivals.get((side, flow), []), rounds) for side, flow, _ in starts)
    print(json.dumps(1e3 * longest))


if __name__ == "__main__":
    main()
