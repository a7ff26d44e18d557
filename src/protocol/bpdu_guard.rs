//! BPDU guard: a port that should lead to hosts is blocked while a switch talks on it.

use super::action::Action;
use crate::bridge::{Notice, PortState, Settings};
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
    pub(super) fn configure(&mut self, settings: &Settings, act: &mut impl FnMut(Action)) {
        self.guard_time = settings.guard_time.as_nanos() as Nanos;
        self.guarded = settings.ports.iter().map(|port| port.bpdu_guard).collect();
        self.reopen(
            |port, _| {
                !settings
                    .ports
                    .get(port.index())
                    .is_some_and(|port| port.bpdu_guard)
            },
            act,
        );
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

    /// The worker that punted the BPDU has closed the port, so every path here sets its state.
    pub(super) fn on_bpdu(&mut self, port: PortId, time: Nanos, act: &mut impl FnMut(Action)) {
        if self.guarded.get(port.index()) != Some(&true) {
            return act(Action::SetState(port, PortState::Forwarding));
        }
        act(Action::SetState(port, PortState::Discarding));
        let until = time.saturating_add(self.guard_time);
        match self
            .blocked
            .iter_mut()
            .find(|(blocked, _)| *blocked == port)
        {
            Some((_, earlier)) => *earlier = until,
            None => {
                self.blocked.push((port, until));
                act(Action::Notify(Notice::Blocked(port)));
            }
        }
    }

    /// Whatever sent the BPDU may have been unplugged.
    pub(super) fn on_link_down(&mut self, port: PortId, act: &mut impl FnMut(Action)) {
        self.reopen(|blocked, _| blocked == port, act);
    }

    pub(super) fn on_deadline(&mut self, now: Nanos, act: &mut impl FnMut(Action)) {
        self.reopen(|_, until| until <= now, act);
    }

    fn reopen(&mut self, which: impl Fn(PortId, Nanos) -> bool, act: &mut impl FnMut(Action)) {
        for (port, _) in self
            .blocked
            .extract_if(.., |(port, until)| which(*port, *until))
        {
            act(Action::SetState(port, PortState::Forwarding));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bridge::PortSettings;

    const PORT: PortId = PortId(0);
    const CLOSE: Action = Action::SetState(PORT, PortState::Discarding);
    const OPEN: Action = Action::SetState(PORT, PortState::Forwarding);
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

    fn actions(step: impl FnOnce(&mut dyn FnMut(Action))) -> Vec<Action> {
        let mut actions = Vec::new();
        step(&mut |action| actions.push(action));
        actions
    }

    fn blocked() -> BpduGuard {
        let mut guard = BpduGuard::new();
        guard.configure(&settings(true), &mut |_| {});
        assert_eq!(
            actions(|mut act| guard.on_bpdu(PORT, 0, &mut act)),
            [CLOSE, Action::Notify(Notice::Blocked(PORT))]
        );
        guard
    }

    #[test]
    fn each_bpdu_restarts_the_timer_and_only_the_first_is_reported() {
        let mut guard = blocked();
        assert_eq!(actions(|mut act| guard.on_bpdu(PORT, 7, &mut act)), [CLOSE]);
        assert_eq!(guard.deadline(), GUARD_TIME + 7);
        assert_eq!(
            actions(|mut act| guard.on_deadline(GUARD_TIME + 6, &mut act)),
            []
        );
        assert_eq!(
            actions(|mut act| guard.on_deadline(GUARD_TIME + 7, &mut act)),
            [OPEN]
        );
        assert_eq!(guard.deadline(), Nanos::MAX);
    }

    #[test]
    fn losing_the_link_or_the_guard_reopens_the_port() {
        assert_eq!(
            actions(|mut act| blocked().on_link_down(PortId(1), &mut act)),
            []
        );
        assert_eq!(
            actions(|mut act| blocked().on_link_down(PORT, &mut act)),
            [OPEN]
        );
        assert_eq!(
            actions(|mut act| blocked().configure(&settings(true), &mut act)),
            []
        );

        let mut guard = blocked();
        assert_eq!(
            actions(|mut act| guard.configure(&settings(false), &mut act)),
            [OPEN]
        );
        // This one was punted under the old rules.
        assert_eq!(actions(|mut act| guard.on_bpdu(PORT, 1, &mut act)), [OPEN]);
    }
}
