//! What to try when a run's figures look wrong.

use super::units::{counted, share};
use crate::bridge::DropReason;
use crate::counters::Count;
use crate::telemetry::Summary;

/// Explains a replay in which most frames were dropped.
pub(crate) fn on_drops(summary: &Summary) -> Option<String> {
    if summary.dropped.values().sum::<u64>() <= summary.frames / 2 {
        return None;
    }
    let frames = |reason: &DropReason| summary.dropped.get(reason.name()).copied().unwrap_or(0);
    let reason = DropReason::ALL.iter().max_by_key(|reason| frames(reason))?;
    let remedy = match reason {
        DropReason::Runt => "Capture again with a snap length of at least 18 bytes.",
        DropReason::InvalidSource => {
            "Loopback captures and some anonymisers leave such addresses; capture on an Ethernet interface."
        }
        DropReason::Reserved => "To pass LLDP, LACP or 802.1X, try --set bridge.pass_reserved=all.",
        DropReason::SamePort => {
            "Both ends of a conversation are on one port. Replay one file alone, with more --ports, to deal its stations apart."
        }
        DropReason::NoListener => {
            "No other port has joined or lists those groups; to flood them, try --set multicast.snooping=false."
        }
        DropReason::MirrorPort => "A mirror's port only sends; feed the frames to another.",
        DropReason::BpduGuard => "Turn off `bpdu_guard` on ports that lead to switches.",
        // These frames have reached the protocols that they are meant for.
        DropReason::Control | DropReason::Suppressed => return None,
        DropReason::MalformedControl => "--trace says what is wrong with each.",
        DropReason::StpBlocked => {
            "A port discards for its first three seconds unless it has `edge = true`; or try --set stp.enabled=false."
        }
        DropReason::BondStandby => "`guira show lacp` says why the member is not in use.",
        DropReason::Vlan => {
            "Check the port's `access`, `trunk` and `native`; --trace shows each frame's tag."
        }
        DropReason::Sticky => "Make only ports `sticky` whose stations stay put.",
        DropReason::Locked => "Give the stations [[static]] entries, or raise `max_stations`.",
        DropReason::Isolated => "Leave the port that they need without `isolated`.",
        DropReason::Storm => "Raise the port's `storm_limit`, or look for a loop.",
        DropReason::NoEgress => "Try --ports 2 or more.",
    };
    Some(format!(
        "{} of the frames were dropped as {}: {}. {remedy}",
        share(frames(reason), summary.frames),
        reason.name(),
        reason.meaning()
    ))
}

/// Explains stations that were not learned.
pub(crate) fn on_refusals(summary: &Summary) -> Option<String> {
    let refused = summary.fdb.counters.refused;
    let overflows = summary.queue.overflows;
    let remedy = if overflows > refused / 2 {
        "the queue was full. Raise table.ops_per_packet, table.queue_size or table.slots, or leave table.queue_size out so that stations wait"
    } else {
        "the table was full. Raise table.slots if it is set, and otherwise table.max_slots"
    };
    (refused > 0).then(|| {
        format!(
            "the source of {} was not learned, so traffic to it is flooded: {remedy}.",
            counted(refused, "frame")
        )
    })
}

/// Explains the commonest kind of loss at a live port, if that was over a hundredth of the frames.
pub(crate) fn on_losses(summary: &Summary) -> Option<String> {
    let kinds = summary.ports.iter().flat_map(|port| {
        let kinds = port
            .counters
            .tx_dropped_by
            .labelled()
            .into_iter()
            .chain([("rx", port.counters.rx_dropped)]);
        kinds.map(|(kind, frames)| (frames, kind, &port.name))
    });
    let (frames, kind, port) = kinds
        .max()
        .filter(|(frames, ..)| *frames > summary.frames / 100)?;
    let cause = match kind {
        "rx" => {
            "on the way in, because the switch was behind. Give it more --cores, or cores of its own"
        }
        "full" => "on the way out, because its link was slower than the traffic for it",
        "too_big" => {
            "for being over its MTU. Raise that with `ip link set`, or a guest's with `host_mtu`; a capture taken with offloads on has such frames"
        }
        "link_down" => "because its link was down",
        _ => "because the kernel or their offload header refused them",
    };
    Some(format!("{port} lost {} {cause}.", counted(frames, "frame")))
}
