//! The frames of link aggregation, after IEEE 802.1AX-2014 clauses 6.4.2 and 6.5.3.

use std::fmt;

use super::fields::{Fields, Malformed, padded, untagged_payload};
use super::mac::Mac;

const SLOW_PROTOCOLS: u16 = 0x8809;
const LACP: u8 = 1;
const MARKER: u8 = 2;
const FRAME_LEN: usize = 124;

/// What one end says of its side of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Flags(pub(crate) u8);

impl Flags {
    pub(crate) const ACTIVE: Flags = Flags(1);
    /// The end wants an LACPDU every second.
    pub(crate) const FAST: Flags = Flags(1 << 1);
    pub(crate) const AGGREGATABLE: Flags = Flags(1 << 2);
    pub(crate) const IN_SYNC: Flags = Flags(1 << 3);
    pub(crate) const COLLECTING: Flags = Flags(1 << 4);
    pub(crate) const DISTRIBUTING: Flags = Flags(1 << 5);
    pub(crate) const DEFAULTED: Flags = Flags(1 << 6);
    pub(crate) const EXPIRED: Flags = Flags(1 << 7);

    pub(crate) fn has(self, flag: Flags) -> bool {
        self.0 & flag.0 != 0
    }

    pub(crate) fn with(self, flag: Flags, is_set: bool) -> Flags {
        Flags(self.0 & !flag.0 | if is_set { flag.0 } else { 0 })
    }

    pub(crate) fn names(self) -> impl Iterator<Item = &'static str> {
        let names = [
            "active",
            "fast",
            "aggregatable",
            "in_sync",
            "collecting",
            "distributing",
            "defaulted",
            "expired",
        ];
        (0..8)
            .filter(move |bit| self.0 >> bit & 1 != 0)
            .map(move |bit| names[bit])
    }
}

/// One end of a link: the actor, which sends the frame, or its partner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct End {
    pub(crate) system_priority: u16,
    pub(crate) system: Mac,
    /// The ports of one system that have the same key can be bonded.
    pub(crate) key: u16,
    pub(crate) port_priority: u16,
    pub(crate) port: u16,
    pub(crate) flags: Flags,
}

impl End {
    /// A partner of which nothing has been heard.
    pub(crate) const UNKNOWN: End = End {
        system_priority: 0,
        system: Mac::from_bits(0),
        key: 0,
        port_priority: 0,
        port: 0,
        flags: Flags(0),
    };

    fn parse(fields: &mut Fields<'_>, kind: u8) -> Result<End, Malformed> {
        if fields.bytes()? != [kind, 20] {
            return Err(Malformed("its actor or partner has a wrong type or length"));
        }
        Ok(End {
            system_priority: fields.u16()?,
            system: Mac::new(fields.bytes()?),
            key: fields.u16()?,
            port_priority: fields.u16()?,
            port: fields.u16()?,
            flags: Flags(fields.bytes::<4>()?[0]),
        })
    }

    fn encode(self, kind: u8) -> impl Iterator<Item = u8> {
        let numbers = [self.key, self.port_priority, self.port];
        [kind, 20]
            .into_iter()
            .chain(self.system_priority.to_be_bytes())
            .chain(self.system.octets())
            .chain(numbers.into_iter().flat_map(u16::to_be_bytes))
            .chain([self.flags.0, 0, 0, 0])
    }
}

impl fmt::Display for End {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} key {} port {} [", self.system, self.key, self.port)?;
        for (count, name) in self.flags.names().enumerate() {
            write!(out, "{}{name}", if count == 0 { "" } else { " " })?;
        }
        out.write_str("]")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lacpdu {
    pub(crate) actor: End,
    pub(crate) partner: End,
}

/// The port, system and transaction of whoever sent a marker, which its response repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Marker([u8; 12]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum BondPdu {
    Lacp(Lacpdu),
    Marker(Marker),
    MarkerResponse(Marker),
}

impl BondPdu {
    /// `None` for a frame of another protocol that has the same address, such as link OAM. The version and
    /// whatever follows the known fields are ignored, so that later versions work.
    pub(crate) fn parse(frame: &[u8]) -> Result<Option<BondPdu>, Malformed> {
        let (SLOW_PROTOCOLS, payload) = untagged_payload(frame)? else {
            return Ok(None);
        };
        let mut fields = Fields(payload);
        Ok(match fields.bytes()? {
            [LACP, _version] => Some(BondPdu::Lacp(Lacpdu {
                actor: End::parse(&mut fields, 1)?,
                partner: End::parse(&mut fields, 2)?,
            })),
            [MARKER, _version] => Some(match (fields.bytes()?, Marker(fields.bytes()?)) {
                ([1, 16], marker) => BondPdu::Marker(marker),
                ([2, 16], marker) => BondPdu::MarkerResponse(marker),
                _ => return Err(Malformed("its marker has a wrong type or length")),
            }),
            // IEEE 802.3, annex 57A, lists the subtypes in use.
            [3..=10, _] => None,
            _ => return Err(Malformed("its subtype is illegal")),
        })
    }

    pub(crate) fn encode(&self, source: Mac) -> [u8; FRAME_LEN] {
        let start = |subtype| {
            let addresses = Mac::SLOW.octets().into_iter().chain(source.octets());
            addresses
                .chain(SLOW_PROTOCOLS.to_be_bytes())
                .chain([subtype, 1])
        };
        let marker =
            |kind, Marker(requester)| padded(start(MARKER).chain([kind, 16]).chain(requester));
        match *self {
            BondPdu::Lacp(Lacpdu { actor, partner }) => {
                let collector = [3, 16];
                padded(
                    start(LACP)
                        .chain(actor.encode(1))
                        .chain(partner.encode(2))
                        .chain(collector),
                )
            }
            BondPdu::Marker(requester) => marker(1, requester),
            BondPdu::MarkerResponse(requester) => marker(2, requester),
        }
    }
}

impl fmt::Display for BondPdu {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, Marker([high, low, system @ .., a, b, c, d])) = match *self {
            BondPdu::Lacp(Lacpdu { actor, partner }) => {
                return write!(out, "LACP actor {actor}, partner {partner}");
            }
            BondPdu::Marker(marker) => ("marker", marker),
            BondPdu::MarkerResponse(marker) => ("marker response", marker),
        };
        let (transaction, port) = (
            u32::from_be_bytes([a, b, c, d]),
            u16::from_be_bytes([high, low]),
        );
        write!(
            out,
            "LACP {kind} {transaction} of {} port {port}",
            Mac::new(system)
        )
    }
}
