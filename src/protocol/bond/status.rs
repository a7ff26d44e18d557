//! A bond as `guira show lacp` gives it. Its JSON form is a contract: fields are only ever added.

use serde::{Deserialize, Serialize};

use super::aggregator::Bond;
use super::member::{Member, Mux, Receive};
use crate::bridge::Lacp;
use crate::frame::PortId;
use crate::frame::lacp::End;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct BondStatus {
    pub(crate) name: String,
    pub(crate) up: bool,
    pub(crate) bond_mode: String,
    pub(crate) lacp: Lacp,
    pub(crate) lacp_rate: String,
    pub(crate) min_members: usize,
    pub(crate) members: Vec<MemberStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MemberStatus {
    pub(crate) name: String,
    /// `down`, `detached`, `attached`, `collecting` or `distributing`.
    pub(crate) state: String,
    /// Why the member is in that state, for a person to read.
    pub(crate) reason: String,
    pub(crate) collecting: bool,
    pub(crate) distributing: bool,
    pub(crate) actor: Option<EndStatus>,
    pub(crate) partner: Option<EndStatus>,
    pub(crate) lacpdus_received: u64,
    pub(crate) lacpdus_sent: u64,
    pub(crate) markers_answered: u64,
    /// How often it has begun or ceased to distribute.
    pub(crate) changes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EndStatus {
    pub(crate) system: String,
    pub(crate) system_priority: u16,
    pub(crate) key: u16,
    pub(crate) port: u16,
    pub(crate) port_priority: u16,
    pub(crate) flags: Vec<String>,
}

impl From<End> for EndStatus {
    fn from(end: End) -> EndStatus {
        EndStatus {
            system: end.system.to_string(),
            system_priority: end.system_priority,
            key: end.key,
            port: end.port,
            port_priority: end.port_priority,
            flags: end.flags.names().map(str::to_owned).collect(),
        }
    }
}

impl BondStatus {
    /// The number of members that carry traffic.
    pub(crate) fn in_use(&self) -> usize {
        self.members
            .iter()
            .filter(|member| member.distributing)
            .count()
    }
}

impl Bond {
    pub(in crate::protocol) fn status(&self, name: &dyn Fn(PortId) -> String) -> BondStatus {
        let own = self.settings;
        let describe = |member: &Member| MemberStatus {
            name: name(member.id),
            state: match member.mux {
                Mux::Detached if member.link.is_none() => "down",
                Mux::Detached => "detached",
                Mux::Attached => "attached",
                Mux::Collecting => "collecting",
                Mux::Distributing => "distributing",
            }
            .to_owned(),
            reason: self.reason(member).to_owned(),
            collecting: member.mux >= Mux::Collecting,
            distributing: member.mux == Mux::Distributing,
            actor: (own.lacp != Lacp::Off).then(|| member.actor().into()),
            partner: member.has_partner().then(|| member.partner.into()),
            lacpdus_received: member.lacpdus_received,
            lacpdus_sent: member.lacpdus_sent,
            markers_answered: member.markers_answered,
            changes: member.changes,
        };
        BondStatus {
            name: name(self.id),
            up: self.link().is_some(),
            bond_mode: if own.is_active_backup {
                "active-backup"
            } else {
                "balance"
            }
            .to_owned(),
            lacp: own.lacp,
            lacp_rate: if own.is_fast { "fast" } else { "slow" }.to_owned(),
            min_members: own.min_members,
            members: self.members.iter().map(describe).collect(),
        }
    }

    fn reason(&self, member: &Member) -> &'static str {
        let is_passive = self.settings.lacp == Lacp::Passive;
        match (member.mux, member.receive) {
            _ if member.link.is_none() => "its link is down",
            (Mux::Distributing, Receive::Disabled) => "its link is up",
            (Mux::Distributing, Receive::Defaulted) => {
                "no partner speaks LACP, so the bond falls back to it"
            }
            (Mux::Distributing, _) => "its partner is in sync and collecting",
            (mux, _) if mux < self.reach(member) && self.link().is_some() => {
                "it stands by for the member in use"
            }
            (mux, _) if mux < self.reach(member) => "fewer than min_members are ready",
            _ if member.looped.is_running() => {
                "this switch's own LACPDUs arrive: a loop, a neighbour that floods them, or a copy of bridge.address"
            }
            (_, Receive::Expired) if member.has_partner() => "its partner has gone silent",
            (_, Receive::Expired) => "it waits for the first LACPDU",
            (_, Receive::Defaulted) if is_passive => "no LACPDU comes; one end must be active",
            (_, Receive::Defaulted) => "no LACPDU comes; is LACP on at the other end?",
            (Mux::Detached, _) => "it leads to another system or key than the bond's partner",
            (Mux::Attached, _) => "its partner is not in sync",
            (Mux::Collecting, _) => "its partner is not collecting",
        }
    }
}
