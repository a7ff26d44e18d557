//! One bond: which members it selects (6.4.14), and how far each of them may go (6.4.15).

use super::buckets::Buckets;
use super::member::{Group, Member, Mux, Receive};
use crate::bridge::{BUCKETS, BondSettings, Lacp, Notice, Settings};
use crate::frame::lacp::{BondPdu, End, Flags};
use crate::frame::{Mac, Nanos, PortId};
use crate::protocol::action::Action;
use crate::protocol::link::Link;

/// The priority of the system and of each port, which is the usual default.
const PRIORITY: u16 = 0x8000;

/// What tells one switch at the bond's far end from another.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Neighbour {
    Partner(Group),
    /// Members that take turns without LACP may lead to different switches.
    Behind(PortId),
    /// The members of a static bond must all lead to one.
    Static,
}

pub(in crate::protocol) struct Bond {
    pub(in crate::protocol) id: PortId,
    pub(super) settings: BondSettings,
    /// In the configuration's order.
    pub(super) members: Vec<Member>,
    /// The partner that the bond keeps to while enough members lead to it.
    pub(super) group: Option<Group>,
    /// Whether one member is in use because no partner speaks LACP.
    pub(super) is_falling_back: bool,
    /// The neighbour when [`Bond::take_new_neighbour`] last looked.
    last_neighbour: Option<Neighbour>,
    buckets: Buckets,
    /// Whether the buckets are still to be dealt to the members that distribute now.
    needs_dealing: bool,
}

fn in_use(members: &[Member]) -> impl Iterator<Item = &Member> {
    members
        .iter()
        .filter(|member| member.mux == Mux::Distributing)
}

impl Bond {
    pub(in crate::protocol) fn new(id: PortId, address: Mac) -> Bond {
        Bond {
            id,
            settings: BondSettings::default(),
            members: Vec::new(),
            group: None,
            is_falling_back: false,
            last_neighbour: None,
            buckets: Buckets::new(id, address.to_bits() ^ u64::from(id.0) << 48),
            needs_dealing: true,
        }
    }

    /// Takes out the members that `settings` no longer gives the bond, and shows `tell` their last frames.
    pub(in crate::protocol) fn release(
        &mut self,
        settings: &Settings,
        mut tell: impl FnMut(PortId, BondPdu),
    ) {
        for member in self
            .members
            .extract_if(.., |member| settings.bond_of(member.id) != Some(self.id))
        {
            self.needs_dealing = true;
            let id = member.id;
            member.leave().into_iter().for_each(|pdu| tell(id, pdu));
        }
    }

    /// A member that is new here has no link yet. Those that stay keep their partners and their flows.
    pub(in crate::protocol) fn configure(
        &mut self,
        own: BondSettings,
        settings: &Settings,
        address: Mac,
    ) {
        let flags = Flags::AGGREGATABLE
            .with(Flags::ACTIVE, own.lacp == Lacp::Active)
            .with(Flags::FAST, own.is_fast);
        let mut old = std::mem::take(&mut self.members);
        for id in settings.members_of(self.id) {
            let kept = old.iter().position(|member| member.id == id);
            let mut member =
                kept.map_or_else(|| Member::new(id), |position| old.swap_remove(position));
            member.configure(End {
                system_priority: PRIORITY,
                system: address,
                key: self.id.0 + 1,
                port_priority: PRIORITY,
                port: id.0 + 1,
                flags,
            });
            self.members.push(member);
        }
        self.needs_dealing |= !old.is_empty();
        self.settings = own;
    }

    pub(in crate::protocol) fn on_pdu(&mut self, id: PortId, pdu: &BondPdu, now: Nanos) {
        if let Some(member) = self.members.iter_mut().find(|member| member.id == id) {
            member.on_pdu(pdu, now);
        }
    }

    /// Brings the members up to `now` and to `links`, which is by port index.
    pub(in crate::protocol) fn step(
        &mut self,
        links: &[Option<Link>],
        now: Nanos,
        act: &mut impl FnMut(Action),
    ) {
        for member in &mut self.members {
            member.link = links[member.id.index()];
            member.step(self.settings.lacp != Lacp::Off, now);
        }
        self.choose_partner();
        self.is_falling_back = self.settings.fallback
            && self
                .members
                .iter()
                .all(|member| member.receive != Receive::Current)
            && self
                .members
                .iter()
                .any(|member| member.receive == Receive::Defaulted);
        let (ceiling, sole) = (self.ceiling(), self.sole_member());
        for position in 0..self.members.len() {
            let mux = match self.reach(&self.members[position]).min(ceiling) {
                mux if sole.is_none_or(|sole| sole == position) => mux,
                // A partner that has not negotiated would flood the same frames to every member.
                _ if self.settings.lacp == Lacp::Off || self.is_falling_back => Mux::Detached,
                mux => mux.min(Mux::Collecting),
            };
            let member = &mut self.members[position];
            if (std::mem::replace(&mut member.mux, mux) == Mux::Distributing)
                != (mux == Mux::Distributing)
            {
                member.changes += 1;
                self.needs_dealing = true;
            }
            let is_stuck = mux == Mux::Detached
                && matches!(member.receive, Receive::Defaulted | Receive::Current);
            let news = (mux == Mux::Distributing, is_stuck);
            if std::mem::replace(&mut member.reported, news) != news {
                act(Action::Notify(Notice::Member(member.id)));
            }
        }
    }

    fn count(&self, test: impl Fn(&Member) -> bool) -> usize {
        self.members.iter().filter(|member| test(member)).count()
    }

    /// Keeps the partner if it will do, and otherwise takes the one that most members lead to.
    fn choose_partner(&mut self) {
        let size = |group: &Group| self.count(|member| member.group() == Some(*group));
        let kept = self
            .group
            .filter(|group| size(group) >= self.settings.min_members);
        let groups = self.members.iter().rev().filter_map(Member::group);
        self.group = kept.or_else(|| groups.max_by_key(size));
    }

    /// How far the member's own link and partner let it go.
    pub(super) fn reach(&self, member: &Member) -> Mux {
        match member.receive {
            Receive::Disabled if member.link.is_some() => Mux::Distributing,
            Receive::Defaulted if self.is_falling_back && !member.closes_loop.is_running() => {
                Mux::Distributing
            }
            _ if member.group().is_none_or(|group| Some(group) != self.group) => Mux::Detached,
            _ if !member.partner.flags.has(Flags::IN_SYNC) => Mux::Attached,
            _ if !member.partner.flags.has(Flags::COLLECTING) => Mux::Collecting,
            _ => Mux::Distributing,
        }
    }

    /// The furthest that `min_members` members can go together.
    fn ceiling(&self) -> Mux {
        let least = if self.is_falling_back {
            1
        } else {
            self.settings.min_members
        };
        [Mux::Distributing, Mux::Collecting, Mux::Attached]
            .into_iter()
            .find(|mux| self.count(|member| self.reach(member) >= *mux) >= least)
            .unwrap_or(Mux::Detached)
    }

    /// If only one member may distribute, its position. It stays in use for as long as it works.
    fn sole_member(&self) -> Option<usize> {
        let able = self
            .members
            .iter()
            .enumerate()
            .filter(|(_, member)| self.reach(member) == Mux::Distributing);
        let (position, _) = able.min_by_key(|(_, member)| member.mux != Mux::Distributing)?;
        self.has_sole_member().then_some(position)
    }

    fn has_sole_member(&self) -> bool {
        self.settings.is_active_backup || self.is_falling_back
    }

    pub(in crate::protocol) fn distributing(&self) -> impl Iterator<Item = PortId> {
        in_use(&self.members).map(|member| member.id)
    }

    /// Whether the bond has stayed up since the last call, but may lead to another switch now.
    pub(in crate::protocol) fn take_new_neighbour(&mut self) -> bool {
        let new = self.neighbour();
        let old = std::mem::replace(&mut self.last_neighbour, new);
        old.zip(new).is_some_and(|(old, new)| old != new)
    }

    /// `None` while the bond is down.
    fn neighbour(&self) -> Option<Neighbour> {
        let member = self.distributing().next()?;
        Some(match self.group {
            Some(group) => Neighbour::Partner(group),
            None if self.has_sole_member() => Neighbour::Behind(member),
            None => Neighbour::Static,
        })
    }

    pub(in crate::protocol) fn is_collecting(&self, id: PortId) -> bool {
        self.count(|member| member.id == id && member.mux >= Mux::Collecting) > 0
    }

    /// The member of each bucket, if that has changed since the last call.
    pub(in crate::protocol) fn take_buckets(&mut self) -> Option<&[PortId; BUCKETS]> {
        std::mem::take(&mut self.needs_dealing).then(|| {
            self.buckets
                .deal(in_use(&self.members).map(|member| member.id));
            self.buckets.owners()
        })
    }

    /// The bond as one link, which is as fast as its members together.
    pub(in crate::protocol) fn link(&self) -> Option<Link> {
        in_use(&self.members)
            .filter_map(|member| member.link)
            .reduce(|sum, link| Link {
                speed: sum.speed.saturating_add(link.speed),
                is_half_duplex: sum.is_half_duplex || link.is_half_duplex,
            })
    }

    /// The next frame that is due, with its member.
    pub(in crate::protocol) fn poll(&mut self, now: Nanos) -> Option<(PortId, BondPdu)> {
        self.members
            .iter_mut()
            .find_map(|member| Some((member.id, member.poll(now)?)))
    }

    pub(in crate::protocol) fn deadline(&self) -> Nanos {
        self.members
            .iter()
            .map(Member::deadline)
            .fold(Nanos::MAX, Nanos::min)
    }
}
