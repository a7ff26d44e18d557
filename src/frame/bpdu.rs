//! Spanning-tree frames, after IEEE 802.1D-2004 clause 9.

use std::fmt;
use std::time::Duration;

use super::fields::{Fields, MIN_FRAME, Malformed, padded, untagged_payload};
use super::mac::Mac;

const LLC: [u8; 3] = [0x42, 0x42, 0x03];
/// A larger value in a frame's type field is an EtherType.
const LONGEST_PAYLOAD: u16 = 1500;
const CONFIGURATION: u8 = 0x00;
const RAPID: u8 = 0x02;
const NOTIFICATION: u8 = 0x80;

/// A bridge's priority above its address. The lowest in a network is the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BridgeId(pub(crate) u64);

impl BridgeId {
    pub(crate) fn new(priority: u16, address: Mac) -> BridgeId {
        BridgeId(u64::from(priority) << 48 | address.to_bits())
    }

    pub(crate) fn address(self) -> Mac {
        Mac::from_bits(self.0)
    }
}

/// As Linux and Open vSwitch print it, such as `8000.0200000000a1`.
impl fmt::Display for BridgeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            out,
            "{:04x}.{:012x}",
            self.0 >> 48,
            self.address().to_bits()
        )
    }
}

/// A priority vector (17.6). The lower is the better, in the order of the fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Vector {
    pub(crate) root: BridgeId,
    pub(crate) cost: u32,
    pub(crate) bridge: BridgeId,
    /// Four bits of priority above twelve of number.
    pub(crate) port: u16,
}

/// The timer values that the root gives the whole tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Times {
    /// A second for each bridge that the root's information has passed.
    pub(crate) message_age: Duration,
    pub(crate) max_age: Duration,
    pub(crate) hello_time: Duration,
    pub(crate) forward_delay: Duration,
}

/// The role of the port that sent a BPDU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SenderRole {
    Unknown = 0,
    AlternateOrBackup = 1,
    Root = 2,
    #[default]
    Designated = 3,
}

/// A configuration BPDU or a rapid one. The former comes from a designated port and has only the first two flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Configuration {
    pub(crate) is_rapid: bool,
    pub(crate) role: SenderRole,
    pub(crate) topology_change: bool,
    pub(crate) acknowledgement: bool,
    pub(crate) proposal: bool,
    pub(crate) agreement: bool,
    pub(crate) learning: bool,
    pub(crate) forwarding: bool,
    pub(crate) vector: Vector,
    pub(crate) times: Times,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Bpdu {
    Configuration(Configuration),
    /// Classic STP's topology change notification.
    Notification,
}

impl Bpdu {
    /// Validates a frame by 9.3.4. An MSTP BPDU starts like a rapid one, and is read as that.
    pub(crate) fn parse(frame: &[u8]) -> Result<Bpdu, Malformed> {
        let (length, payload) = untagged_payload(frame)?;
        if length > LONGEST_PAYLOAD {
            return Err(Malformed("it has an EtherType in place of a length"));
        }
        let mut fields = Fields(&payload[..payload.len().min(length.into())]);
        if fields.bytes()? != LLC || fields.u16()? != 0 {
            return Err(Malformed("it is of another protocol"));
        }
        let is_rapid = match fields.bytes()? {
            [_, NOTIFICATION] => return Ok(Bpdu::Notification),
            [_, CONFIGURATION] => false,
            [2..=u8::MAX, RAPID] => true,
            _ => return Err(Malformed("its type is unknown")),
        };
        let [flags] = fields.bytes()?;
        let vector = Vector {
            root: BridgeId(u64::from_be_bytes(fields.bytes()?)),
            cost: u32::from_be_bytes(fields.bytes()?),
            bridge: BridgeId(u64::from_be_bytes(fields.bytes()?)),
            port: fields.u16()?,
        };
        let mut time = || Ok(Duration::from_secs(fields.u16()?.into()) / 256);
        let times = Times {
            message_age: time()?,
            max_age: time()?,
            hello_time: time()?,
            forward_delay: time()?,
        };
        if is_rapid {
            let [_version_1_length] = fields.bytes()?;
        } else if times.message_age >= times.max_age {
            return Err(Malformed("it is older than its own max age"));
        }
        let flags = if is_rapid { flags } else { flags & 0x81 | 0x0c };
        let flag = |bit: u8| flags >> bit & 1 != 0;
        Ok(Bpdu::Configuration(Configuration {
            is_rapid,
            role: match flags >> 2 & 3 {
                0 => SenderRole::Unknown,
                1 => SenderRole::AlternateOrBackup,
                2 => SenderRole::Root,
                _ => SenderRole::Designated,
            },
            topology_change: flag(0),
            proposal: flag(1),
            learning: flag(4),
            forwarding: flag(5),
            agreement: flag(6),
            acknowledgement: flag(7),
            vector,
            times,
        }))
    }

    pub(crate) fn encode(&self, source: Mac) -> [u8; MIN_FRAME] {
        let start = |length: u8, version: u8, kind: u8| {
            let addresses = Mac::BPDU.octets().into_iter().chain(source.octets());
            let header = [0, length].into_iter().chain(LLC);
            addresses.chain(header).chain([0, 0, version, kind])
        };
        let Bpdu::Configuration(own) = self else {
            return padded(start(7, 0, NOTIFICATION));
        };
        let mut flags = u8::from(own.topology_change) | u8::from(own.acknowledgement) << 7;
        let header = if own.is_rapid {
            flags |= u8::from(own.proposal) << 1
                | (own.role as u8) << 2
                | u8::from(own.learning) << 4
                | u8::from(own.forwarding) << 5
                | u8::from(own.agreement) << 6;
            start(39, 2, RAPID)
        } else {
            start(38, 0, CONFIGURATION)
        };
        let (vector, times) = (own.vector, own.times);
        let times = [
            times.message_age,
            times.max_age,
            times.hello_time,
            times.forward_delay,
        ];
        let in_256ths = |time: Duration| u16::try_from((time * 256).as_secs()).unwrap_or(u16::MAX);
        padded(
            header
                .chain([flags])
                .chain(vector.root.0.to_be_bytes())
                .chain(vector.cost.to_be_bytes())
                .chain(vector.bridge.0.to_be_bytes())
                .chain(vector.port.to_be_bytes())
                .chain(times.map(in_256ths).into_iter().flat_map(u16::to_be_bytes)),
        )
    }
}

impl fmt::Display for Bpdu {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Bpdu::Configuration(own) = self else {
            return out.write_str("STP topology change notification");
        };
        let kind = match own.role {
            _ if !own.is_rapid => "STP configuration",
            SenderRole::Unknown => "RSTP port of unknown role",
            SenderRole::AlternateOrBackup => "RSTP alternate or backup port",
            SenderRole::Root => "RSTP root port",
            SenderRole::Designated => "RSTP designated port",
        };
        let Vector {
            root,
            cost,
            bridge,
            port,
        } = own.vector;
        write!(
            out,
            "{kind} {port:04x} of {bridge}, root {root} at cost {cost}"
        )?;
        let flags = [
            (own.proposal, "proposal"),
            (own.agreement, "agreement"),
            (own.learning, "learning"),
            (own.forwarding, "forwarding"),
            (own.topology_change, "topology change"),
            (own.acknowledgement, "acknowledgement"),
        ];
        flags
            .into_iter()
            .filter(|(is_set, _)| *is_set)
            .try_for_each(|(_, name)| write!(out, ", {name}"))
    }
}
