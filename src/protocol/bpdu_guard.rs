//! BPDU guard: a port that should lead to hosts is blocked while a switch talks on it.

use crate::bridge::Settings;
use crate::frame::{Nanos, PortId};

pub(super) struct BpduGuard {
    guard_time: Nanos,
    /// By port index, whether the port has `bpdu_guard`.
    guarded: Vec<bool>,
    /// Each blocked port, and when it reopens.
    blocked: Vec<(PortId, Nanos)>,
}

impl BpduGuard {
    pub(super) fn new() -> BpduGuard {
        BpduGuard {
            guard_time: 0,
            guarded: Vec::new(),
            blocked: Vec::with_capacity(PortId::LIMIT),
        }
    }

    /// Reopens the ports that are no longer guarded.
    pub(super) fn configure(&mut self, settings: &Settings) {
        self.guard_time = settings.guard_time.as_nanos() as Nanos;
        self.guarded = settings.ports.iter().map(|port| port.bpdu_guard).collect();
        self.blocked
            .retain(|(port, _)| self.guarded.get(port.index()) == Some(&true));
    }

    pub(super) fn is_guarded(&self, port: PortId) -> bool {
        self.guarded.get(port.index()) == Some(&true)
    }

    pub(super) fn is_blocked(&self, port: PortId) -> bool {
        self.blocked.iter().any(|(blocked, _)| *blocked == port)
    }

    pub(super) fn deadline(&self) -> Nanos {
        self.blocked
            .iter()
            .map(|(_, until)| *until)
            .min()
            .unwrap_or(Nanos::MAX)
    }

    /// Returns whether this BPDU is the one that blocks the port.
    pub(super) fn on_bpdu(&mut self, port: PortId, time: Nanos) -> bool {
        let was_blocked = self.is_blocked(port);
        self.reopen(port);
        if self.is_guarded(port) {
            self.blocked
                .push((port, time.saturating_add(self.guard_time)));
        }
        self.is_guarded(port) && !was_blocked
    }

    pub(super) fn reopen(&mut self, port: PortId) {
        self.blocked.retain(|(blocked, _)| *blocked != port);
    }

    pub(super) fn step(&mut self, now: Nanos) {
        self.blocked.retain(|(_, until)| *until > now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::PortSettings;

    const PORT: PortId = PortId(0);
    const GUARD_TIME: Nanos = 300_000_000_000;

    fn settings(bpdu_guard: bool) -> Settings {
        Settings {
            ports: vec![PortSettings {
                bpdu_guard,
                ..PortSettings::default()
            }],
            ..Settings::default()
        }
    }

    fn blocked() -> BpduGuard {
        let mut guard = BpduGuard::new();
        guard.configure(&settings(true));
        assert!(guard.on_bpdu(PORT, 0));
        guard
    }

    #[test]
    fn each_bpdu_restarts_the_timer_and_only_the_first_is_reported() {
        let mut guard = blocked();
        assert!(!guard.on_bpdu(PORT, 7));
        assert_eq!(guard.deadline(), GUARD_TIME + 7);
        guard.step(GUARD_TIME + 6);
        assert!(guard.is_blocked(PORT));
        guard.step(GUARD_TIME + 7);
        assert!(!guard.is_blocked(PORT));
        assert_eq!(guard.deadline(), Nanos::MAX);
    }

    #[test]
    fn losing_the_guard_reopens_the_port() {
        let mut guard = blocked();
        guard.configure(&settings(true));
        assert!(guard.is_blocked(PORT));
        guard.configure(&settings(false));
        // This one was punted under the old rules.
        assert!(!guard.on_bpdu(PORT, 1));
        assert!(!guard.is_blocked(PORT));
    }
}
