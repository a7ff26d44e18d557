//! Running a switch's part in a fabric: EVPN, its VXLAN ports' warnings, and its census.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use super::ports::State;
use super::{Result, Switch, refused};
use crate::bridge::{Advertisement, Edit};
use crate::cuckoo::InsertError;
use crate::fabric::{Census, Evpn, Member, encode_keys};
use crate::frame::PortId;
use crate::port::live::Tunnel;
use crate::sketch::Parameters;
use crate::sys::clock;

const EVPN_PERIOD: Duration = Duration::from_millis(10);
const QUIET_PERIOD: Duration = Duration::from_millis(250);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);
/// A worker makes so many between two batches.
const EDITS_AT_ONCE: usize = 64;
const QUEUE_PATIENCE: Duration = Duration::from_millis(200);

/// What the thread that runs it keeps.
#[derive(Default)]
pub(super) struct Fabric {
    evpn: Option<Evpn>,
    warned: Option<Instant>,
}

impl State {
    pub(super) fn tunnel(&self, port: PortId) -> Option<&Arc<Tunnel>> {
        self.ports
            .get(port.index())?
            .as_ref()?
            .device
            .as_ref()?
            .tunnel
            .as_ref()
    }

    fn members(&self) -> Vec<Member> {
        let member = |port: PortId| {
            let tunnel = self.tunnel(port)?;
            Some(Member {
                port,
                vlan: self.settings.ports[port.index()].vlans.untagged(),
                devices: tunnel.shadow?,
                tunnel: tunnel.clone(),
            })
        };
        self.ids().into_iter().filter_map(member).collect()
    }
}

impl Fabric {
    /// Gives the time until the next turn.
    pub(super) fn turn(&mut self, switch: &Switch) -> Duration {
        let mut state = switch.state();
        state
            .census
            .iter_mut()
            .for_each(|census| census.catch_up(&switch.fdb));
        for id in state.ids() {
            for complaint in state
                .tunnel(id)
                .map(|tunnel| tunnel.complaints())
                .unwrap_or_default()
            {
                warn!("{}: {complaint}", state.port(id).name);
            }
        }
        let members = state.members();
        if members.is_empty() {
            self.evpn = None;
            return QUIET_PERIOD;
        }
        let mut round = || {
            let evpn = match &mut self.evpn {
                Some(evpn) => evpn,
                none => none.insert(Evpn::new()?),
            };
            let more = evpn.round(&members, &switch.fdb, &mut |changes| {
                switch.advertise(&state, changes)
            })?;
            std::io::Result::Ok((more, evpn.postponed()))
        };
        let (pause, warning) = match round() {
            Ok((more, postponed)) => (
                // Not zero, or nobody else would get the lock.
                if more { EVPN_PERIOD / 10 } else { EVPN_PERIOD },
                (postponed > 0).then(|| format!("the table has no room for {postponed} stations from EVPN, so their frames are flooded; raise table.slots")),
            ),
            Err(error) => (QUIET_PERIOD, Some(format!("cannot keep the devices that FRR watches current: {error}; it is tried again"))),
        };
        if let Some(warning) = warning.filter(|_| {
            self.warned
                .is_none_or(|last| last.elapsed() > BETWEEN_WARNINGS)
        }) {
            self.warned = Some(Instant::now());
            warn!("{warning}");
        }
        pause
    }
}

impl Switch {
    /// Gives back the changes that the table has no room for.
    fn advertise(&self, _turn: &State, mut changes: Vec<Advertisement>) -> Vec<Advertisement> {
        let (mut refused, mut progress) = (Vec::with_capacity(changes.len()), Instant::now());
        while !changes.is_empty() && progress.elapsed() < QUEUE_PATIENCE {
            let left = changes.len();
            (changes, refused) =
                self.crew
                    .visit(0, (changes, refused), |worker, (changes, refused)| {
                        for _ in 0..EDITS_AT_ONCE {
                            let Some(&change) = changes.last() else { break };
                            match worker
                                .forwarder()
                                .edit(Edit::Advertise(change), clock::now())
                            {
                                None | Some(Err(InsertError::QueueFull)) => break,
                                Some(Err(_)) => refused.push(change),
                                Some(Ok(_)) => {}
                            }
                            changes.pop();
                        }
                    });
            if changes.len() < left {
                progress = Instant::now();
            }
        }
        [changes, refused].concat()
    }

    /// The census starts at the first question, so a switch that nobody asks pays nothing.
    fn with_census<T>(&self, read: impl FnOnce(&Census) -> T) -> T {
        let mut state = self.state();
        let census = state.census.get_or_insert_default();
        census.catch_up(&self.fdb);
        read(census)
    }

    pub(super) fn sketch_message(&self, parameters: Parameters) -> Result<Vec<u8>> {
        Ok(self
            .with_census(|census| census.sketch(parameters))
            .map_err(refused)?
            .encode())
    }

    pub(super) fn keys_message(&self) -> Vec<u8> {
        self.with_census(|census| encode_keys(census.keys()))
    }
}
