//! What can become of a frame, and why.

use crate::frame::FrameSet;

/// Defines the reasons once, for counters, reports and traces alike.
macro_rules! drop_reasons {
    ($($variant:ident, $name:literal, $meaning:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub(crate) const ALL: &[DropReason] = &[$(DropReason::$variant,)*];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(DropReason::$variant => $name,)*
                }
            }

            pub(crate) fn meaning(self) -> &'static str {
                match self {
                    $(DropReason::$variant => $meaning,)*
                }
            }
        }
    };
}

drop_reasons! {
    Runt, "runt", "shorter than an Ethernet header";
    InvalidSource, "invalid_source", "the source is a group address or all zeros";
    MirrorPort, "mirror_port", "it came in on a port that is given over to a mirror";
    BpduGuard, "bpdu_guard", "its port, or its destination's, is blocked for having sent a BPDU";
    Control, "control", "a BPDU, LACPDU or marker, which the switch's own protocols took";
    MalformedControl, "malformed_control", "a BPDU, LACPDU or marker that is not valid";
    StpBlocked, "stp_blocked", "spanning tree keeps its port, or its destination's, from forwarding";
    BondStandby, "bond_standby", "it came in on a member that its bond is not using";
    Vlan, "vlan", "its port does not take that VLAN or that kind of tag";
    Sticky, "sticky", "its source is stuck to another port";
    Locked, "locked", "its source is not allowed on a locked or full sticky port";
    Reserved, "reserved", "sent to a link-local address that bridges do not pass";
    Suppressed, "suppressed", "an ARP request or neighbour solicitation that the switch answered itself";
    SamePort, "same_port", "the destination is on the port it came from";
    Isolated, "isolated", "both its port and its destination's are isolated";
    Storm, "storm", "its port is over its limit of flooded frames";
    NoListener, "no_listener", "no other port wants this multicast group";
    NoEgress, "no_egress", "there is no other port to flood to";
}

/// Why a frame goes to several ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flood {
    UnknownUnicast,
    Broadcast,
    Multicast,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Verdict {
    #[default]
    Forward,
    Flood(Flood),
    Drop(DropReason),
}

/// What a frame's source did to the table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Learning {
    /// The entry is as it was, or only fresher.
    #[default]
    Unchanged,
    Learned,
    Moved,
    /// The station waits for the table's writer, or for room in its queue.
    Waiting,
    TableFull,
    QueueFull,
    /// The port is at its learning limit.
    PortFull,
    /// A flush that covers the entry is still freeing slots, so a later frame must teach it.
    Flushing,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub(crate) verdict: Verdict,
    pub(crate) learning: Learning,
}

/// The frames of a batch that take the fast path, by their verdicts.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct FastFrames {
    pub(super) forwarded: FrameSet,
    pub(super) same_port: FrameSet,
    pub(super) broadcast: FrameSet,
    pub(super) multicast: FrameSet,
    /// These are taken out of `multicast` when that is delivered.
    pub(super) no_listener: FrameSet,
}

impl FastFrames {
    #[inline(always)]
    pub(super) fn all(self) -> FrameSet {
        self.forwarded | self.same_port | self.broadcast | self.multicast | self.no_listener
    }

    #[inline(always)]
    pub(super) fn within(self, frames: FrameSet) -> FastFrames {
        FastFrames::default().replaced_in(frames, self)
    }

    /// Takes the verdicts on `frames` from `new`.
    #[inline(always)]
    pub(super) fn replaced_in(self, frames: FrameSet, new: FastFrames) -> FastFrames {
        let pick = |old: FrameSet, new: FrameSet| old & !frames | new & frames;
        FastFrames {
            forwarded: pick(self.forwarded, new.forwarded),
            same_port: pick(self.same_port, new.same_port),
            broadcast: pick(self.broadcast, new.broadcast),
            multicast: pick(self.multicast, new.multicast),
            no_listener: pick(self.no_listener, new.no_listener),
        }
    }

    pub(super) fn verdict(self, position: usize) -> Option<Verdict> {
        let verdicts = [
            (self.forwarded, Verdict::Forward),
            (self.same_port, Verdict::Drop(DropReason::SamePort)),
            (self.broadcast, Verdict::Flood(Flood::Broadcast)),
            (self.multicast, Verdict::Flood(Flood::Multicast)),
            (self.no_listener, Verdict::Drop(DropReason::NoListener)),
        ];
        let (_, verdict) = verdicts
            .into_iter()
            .find(|(frames, _)| frames.contains(position))?;
        Some(verdict)
    }
}
