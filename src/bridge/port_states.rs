//! What changes about each port while the rules stay the same: its state, its storm allowance, and whether
//! it is reserved for a control frame.
//!
//! States are kept as sets of ports, so that they fold into the masks that the fast path reads.

use std::fmt;

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use super::policer::Policer;
use super::port_set::{PortSet, WORDS, word_of};
use crate::frame::{Nanos, PortId, PortMask};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{AtomicBool, AtomicU64};

/// The port states of IEEE 802.1D-2004, clause 7.4. Protocols set them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum PortState {
    /// The port passes only control frames.
    Discarding,
    /// The port learns its sources too, but passes no data.
    Learning,
    Forwarding,
}

impl fmt::Display for PortState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            PortState::Discarding => "discarding",
            PortState::Learning => "learning",
            PortState::Forwarding => "forwarding",
        })
    }
}

pub(crate) struct PortStates {
    not_forwarding: [AtomicU64; WORDS],
    /// Counts only for ports that are not forwarding.
    not_learning: [AtomicU64; WORDS],
    /// The ports that take no data because a control frame waits for room there, and whether there are any.
    reserved: [AtomicU64; WORDS],
    has_reserved: AtomicBool,
    /// A cache line each, since different workers write them.
    storm_control: Box<[CachePadded<Policer>]>,
}

impl PortStates {
    /// Every port starts out forwarding.
    pub(super) fn new() -> PortStates {
        PortStates {
            not_forwarding: Default::default(),
            not_learning: Default::default(),
            reserved: Default::default(),
            has_reserved: AtomicBool::new(false),
            storm_control: (0..PortId::LIMIT).map(|_| CachePadded::default()).collect(),
        }
    }

    /// One word of the set of ports that are forwarding.
    #[inline(always)]
    pub(super) fn forwarding(&self, word: usize) -> PortMask {
        !PortMask(self.not_forwarding[word % WORDS].load(Acquire))
    }

    #[inline(always)]
    pub(super) fn is_forwarding(&self, port: PortId) -> bool {
        self.forwarding(word_of(port)).contains(port.index())
    }

    /// Whether all ports in the first `words` words are forwarding.
    #[inline(always)]
    pub(super) fn all_forwarding(&self, words: usize) -> bool {
        (0..words).all(|word| self.forwarding(word) == PortMask::ALL)
    }

    #[inline]
    pub(crate) fn get(&self, port: PortId) -> PortState {
        if self.is_forwarding(port) {
            PortState::Forwarding
        } else if PortMask(self.not_learning[word_of(port) % WORDS].load(Acquire))
            .contains(port.index())
        {
            PortState::Discarding
        } else {
            PortState::Learning
        }
    }

    pub(crate) fn set(&self, port: PortId, state: PortState) {
        let bit = PortMask::only(port.index()).0;
        let include = |set: &[AtomicU64; WORDS], included: bool| {
            let word = &set[word_of(port) % WORDS];
            if included {
                word.fetch_or(bit, Release);
            } else {
                word.fetch_and(!bit, Release);
            }
        };
        // In this order, a reader sees the old state or the new one, and never a third.
        if state != PortState::Forwarding {
            include(&self.not_learning, state == PortState::Discarding);
        }
        include(&self.not_forwarding, state != PortState::Forwarding);
    }

    /// Reserves just these ports. Only the worker that sends the protocols' frames calls this.
    pub(crate) fn reserve(&self, ports: impl Iterator<Item = PortId>) {
        let ports: PortSet = ports.collect();
        // Every worker reads these for every batch, so they are written only when they change.
        if (0..WORDS).any(|word| self.reserved[word].load(Relaxed) != ports.word(word).0) {
            (0..WORDS).for_each(|word| self.reserved[word].store(ports.word(word).0, Relaxed));
            self.has_reserved
                .store((0..WORDS).any(|word| !ports.word(word).is_empty()), Relaxed);
        }
    }

    #[inline(always)]
    pub(super) fn has_reserved(&self) -> bool {
        self.has_reserved.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn is_reserved(&self, port: PortId) -> bool {
        PortMask(self.reserved[word_of(port) % WORDS].load(Relaxed)).contains(port.index())
    }

    /// Whether the port may flood a frame now, at one every `interval`.
    #[inline]
    pub(super) fn may_flood(&self, port: PortId, interval: Nanos, now: Nanos) -> bool {
        self.storm_control[port.index() % PortId::LIMIT].admit(interval, now)
    }

    pub(crate) fn reset_storm_control(&self, port: PortId) {
        self.storm_control[port.index() % PortId::LIMIT].reset();
    }
}
