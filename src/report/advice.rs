//! What to try when a run's figures look wrong.

use super::units::{counted, share};
use crate::bridge::DropReason;
use crate::capture::Findings;
use crate::counters::Count;
use crate::frame::PortId;
use crate::telemetry::Summary;

/// How a replay was run, which decides what could help.
#[derive(Clone, Copy)]
pub(crate) struct Setting {
    /// The number of ports that one capture's stations were dealt to.
    pub(crate) dealt_to: Option<usize>,
    pub(crate) is_sending: bool,
    pub(crate) is_converting: bool,
}

/// Explains several captures that follow each other in time.
pub(crate) fn on_parts(findings: &[Findings]) -> Option<String> {
    let mut spans: Vec<_> = findings
        .iter()
        .filter_map(|findings| findings.span)
        .collect();
    spans.sort();
    let follow = spans.len() > 1
        && spans
            .windows(2)
            .all(|pair| pair[0].1 <= pair[1].0 && pair[0].0 < pair[1].0);
    follow.then(|| "these files follow each other in time, like the parts of one capture, but each was a port of its own. Add --concat, or join them with `mergecap -a`.".to_owned())
}

pub(crate) fn on_skipped(findings: &[Findings]) -> Option<String> {
    let could_convert = findings.iter().any(|findings| findings.could_convert);
    could_convert.then(|| "some packets were left out for not being Ethernet. Add --as-ethernet to give them headers.".to_owned())
}

/// Explains a replay in which most frames were dropped.
pub(crate) fn on_drops(summary: &Summary, setting: Setting) -> Option<String> {
    if summary.dropped.values().sum::<u64>() <= summary.frames / 2 {
        return None;
    }
    let frames = |reason: &DropReason| summary.dropped.get(reason.name()).copied().unwrap_or(0);
    let reason = DropReason::ALL.iter().max_by_key(|reason| frames(reason))?;
    let remedy = match reason {
        DropReason::Runt => "Capture again with a snap length of at least 18 bytes.",
        _ if setting.is_sending => "Add --verbatim to send every frame as it is.",
        DropReason::InvalidSource if setting.is_converting => {
            "Some anonymisers leave such addresses; use the capture as it was made."
        }
        DropReason::InvalidSource => {
            "If this is a loopback capture, whose addresses are all zeros, add --as-ethernet."
        }
        DropReason::Reserved => "To pass LLDP, LACP or 802.1X, try --set bridge.pass_reserved=all.",
        DropReason::SamePort => match setting.dealt_to {
            Some(ports) if summary.fdb.counters.learned <= ports as u64 => {
                "Each station has a port of its own, so these frames are addressed to their own senders."
            }
            Some(PortId::LIMIT) => "Both ends of a conversation were dealt to one port.",
            Some(_) => "Both ends of a conversation were dealt to one port; give more --ports.",
            None => {
                "Both ends of a conversation are on one port. Replay one file alone, without --split, to deal its stations apart."
            }
        },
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
        DropReason::NoEgress if summary.ports.len() < 2 => "Try --ports 2 or more.",
        DropReason::NoEgress => {
            "No other port carries their VLAN, or takes floods from their port; --trace shows each frame's VLAN."
        }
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
        "full" => {
            "on the way out, because its link was slower than the traffic for it, or refused them as a veth does past its peer's MTU"
        }
        "too_big" => {
            "for being over its MTU. Raise that with `ip link set`, or a guest's with `host_mtu`; a capture taken with offloads on has such frames"
        }
        "link_down" => "because its link was down",
        _ => "because the kernel or their offload header refused them",
    };
    Some(format!("{port} lost {} {cause}.", counted(frames, "frame")))
}
