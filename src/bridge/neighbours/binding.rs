//! One IP address and its station, and what can change that.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::frame::neighbour::Claim;
use crate::frame::{Mac, Nanos, PortId, Vlan, ip_bits};

/// How far a binding is believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Trust {
    Confirmed,
    /// A request has been left to the station, and no answer has been seen.
    Asked,
    /// The station may have lost the address, so requests are flooded until it claims it again.
    Doubtful,
    /// Several stations keep claiming the address, so requests are flooded.
    Duplicate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    pub(crate) vlan: Vlan,
    pub(crate) ip: IpAddr,
    pub(crate) mac: Mac,
    /// The port whose limit it counts towards. The station may have moved since.
    pub(crate) port: PortId,
    /// When the station last claimed it; `None` if a control plane has advertised it, and it does not age.
    pub(crate) seen: Option<Nanos>,
    pub(crate) is_router: Option<bool>,
    pub(crate) trust: Trust,
}

impl Binding {
    pub(super) const WORDS: usize = 5;

    /// All zeros is no binding.
    pub(super) fn to_words(self) -> [u64; Binding::WORDS] {
        let flags = [
            true,
            self.ip.is_ipv6(),
            self.seen.is_some(),
            self.is_router.is_some(),
            self.is_router == Some(true),
        ];
        let flags = flags
            .into_iter()
            .rev()
            .fold(self.trust as u64, |bits, flag| bits << 1 | u64::from(flag));
        let ip = ip_bits(self.ip);
        let place = u64::from(self.vlan.id()) << 16 | u64::from(self.port.0);
        [
            self.mac.to_bits() << 16 | flags,
            (ip >> 64) as u64,
            ip as u64,
            place,
            self.seen.unwrap_or(0),
        ]
    }

    #[inline]
    pub(super) fn from_words(
        [head, high, low, place, seen]: [u64; Binding::WORDS],
    ) -> Option<Binding> {
        let [is_present, is_ipv6, ages, knows_router, is_router] =
            [0, 1, 2, 3, 4].map(|bit| head >> bit & 1 != 0);
        is_present.then(|| Binding {
            vlan: Vlan::from_tci((place >> 16) as u16),
            ip: match is_ipv6 {
                true => Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low)).into(),
                false => Ipv4Addr::from_bits(low as u32).into(),
            },
            mac: Mac::from_bits(head >> 16),
            port: PortId(place as u16),
            seen: ages.then_some(seen),
            is_router: knows_router.then_some(is_router),
            trust: [
                Trust::Confirmed,
                Trust::Asked,
                Trust::Doubtful,
                Trust::Duplicate,
            ][head as usize >> 5 & 3],
        })
    }
}

/// What a frame has told of an address.
#[derive(Clone, Copy)]
pub(super) struct Update {
    pub(super) vlan: Vlan,
    pub(super) ip: IpAddr,
    pub(super) time: Nanos,
    pub(super) news: News,
}

#[derive(Clone, Copy)]
pub(super) enum News {
    /// A claim to be learned.
    Learn(Claim, PortId),
    /// A claim that can confirm a binding or cast doubt on it, but makes none.
    Hearsay(Claim),
    /// This station is checking that the address is free.
    Probed(Mac),
    /// A request has been left to this station alone.
    Asked { station: Mac, asker: Mac },
}

/// A change that a service asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BindingEdit {
    /// Enters a control plane's binding, in place of any other.
    Advertise(Binding),
    /// Removes a binding if a control plane gave it.
    Withdraw(Vlan, IpAddr),
    Remove(Vlan, IpAddr),
}
