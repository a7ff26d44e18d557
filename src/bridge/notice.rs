//! What an operator should hear of, and the watch for stations that flap.

use crate::frame::{Mac, Nanos, PortId, Vlan};

/// This many moves of a station within the window are taken for a loop.
const FLAP_MOVES: u32 = 5;
const FLAP_WINDOW: Nanos = 10_000_000_000;
/// In a loop every station flaps, so it is enough to follow some.
const FOLLOWED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Notice {
    Flapping {
        address: Mac,
        vlan: Vlan,
        ports: [PortId; 2],
    },
    Blocked(PortId),
    LearningLimit(PortId),
    /// A join was refused, by the port's limit or else by the switch's.
    GroupLimit(Option<PortId>),
}

#[derive(Clone, Copy, Default)]
struct Followed {
    key: u64,
    until: Nanos,
    moves: u32,
}

pub(super) struct Flaps([Followed; FOLLOWED]);

impl Flaps {
    pub(super) fn new() -> Flaps {
        Flaps([Followed::default(); FOLLOWED])
    }

    /// Says, once a window, that the station which has just moved is flapping.
    pub(super) fn moved(&mut self, key: u64, now: Nanos) -> bool {
        let followed =
            &mut self.0[(key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize % FOLLOWED];
        if now >= followed.until {
            *followed = Followed {
                key,
                until: now.saturating_add(FLAP_WINDOW),
                moves: 0,
            };
        }
        followed.moves = followed.moves.saturating_add((followed.key == key).into());
        followed.key == key && followed.moves == FLAP_MOVES
    }
}
