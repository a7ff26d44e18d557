//! Telling a loop by the stations that keep moving between ports.

use crate::frame::Nanos;

/// This many moves of a station within the window are taken for a loop.
const FLAP_MOVES: u32 = 5;
const FLAP_WINDOW: Nanos = 10_000_000_000;
/// In a loop every station flaps, so it is enough to track some.
const TRACKED: usize = 256;

#[derive(Clone, Copy, Default)]
struct Window {
    key: u64,
    end: Nanos,
    moves: u32,
}

/// One worker's count of recent moves, by a hash of the station's key.
pub(super) struct FlapDetector([Window; TRACKED]);

impl FlapDetector {
    pub(super) fn new() -> FlapDetector {
        FlapDetector([Window::default(); TRACKED])
    }

    /// Counts a move. Returns true, once a window, when the station is flapping.
    pub(super) fn moved(&mut self, key: u64, now: Nanos) -> bool {
        let window =
            &mut self.0[(key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize % TRACKED];
        if now >= window.end {
            *window = Window {
                key,
                end: now.saturating_add(FLAP_WINDOW),
                moves: 0,
            };
        }
        window.moves = window.moves.saturating_add((window.key == key).into());
        window.key == key && window.moves == FLAP_MOVES
    }
}
