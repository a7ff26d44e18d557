//! The events of the history, and their stored form.

use serde::{Deserialize, Serialize};

use super::framing::Fields;
use crate::bridge::ChangeKind;
use crate::frame::{Mac, Nanos, Vlan, mac_as_text};

/// This bit of the stored kind marks the first event of an address.
const NEW: u8 = 0x80;

/// A port's name, with room for the longest that the configuration allows.
pub(crate) type PortName = arrayvec::ArrayString<64>;

/// One change of a station: it was learned, moved, aged or flushed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Event {
    #[serde(with = "mac_as_text")]
    pub(crate) address: Mac,
    #[serde(with = "in_seconds")]
    pub(crate) time: Nanos,
    pub(crate) event: ChangeKind,
    pub(crate) port: PortName,
    pub(crate) vlan: Vlan,
    /// Whether the history had nothing of the address before.
    pub(crate) new: bool,
}

/// Serialises nanoseconds as fractional seconds, for `#[serde(with)]`.
pub(super) mod in_seconds {
    use serde::{Deserialize, Deserializer, Serializer};

    pub(crate) fn serialize<S: Serializer>(time: &u64, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_f64(std::time::Duration::from_nanos(*time).as_secs_f64())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u64, D::Error> {
        Ok((f64::deserialize(from)? * 1e9) as u64)
    }
}

impl Event {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.address.octets());
        out.extend_from_slice(&self.time.to_le_bytes());
        out.extend_from_slice(&self.vlan.id().to_le_bytes());
        out.extend_from_slice(&[
            self.event as u8 | if self.new { NEW } else { 0 },
            self.port.len() as u8,
        ]);
        out.extend_from_slice(self.port.as_bytes());
    }

    fn decode(fields: &mut Fields<'_>) -> Option<Event> {
        const KINDS: [ChangeKind; 4] = [
            ChangeKind::Learned,
            ChangeKind::Moved,
            ChangeKind::Aged,
            ChangeKind::Flushed,
        ];
        let address = Mac::new(fields.array()?);
        let time = fields.u64()?;
        let vlan = Vlan::from_tci(fields.u16()?);
        let kind = fields.u8()?;
        let port = PortName::from(fields.text()?).ok()?;
        Some(Event {
            address,
            time,
            event: *KINDS.get(usize::from(kind & !NEW))?,
            port,
            vlan,
            new: kind & NEW != 0,
        })
    }

    pub(super) fn decode_all(bytes: &[u8]) -> Option<Vec<Event>> {
        Fields(bytes).all(Event::decode)
    }

    /// Returns whether any of the encoded events is of `address`, several times quicker than
    /// decoding them.
    pub(super) fn any_of(bytes: &[u8], address: Mac) -> bool {
        // An event has this many bytes before its port's name, and the last is that name's length.
        const FIXED_LEN: usize = 18;
        let mut events = std::iter::successors(Some(bytes), |event| {
            event.get(FIXED_LEN + usize::from(*event.get(FIXED_LEN - 1)?)..)
        });
        events.any(|event| event.starts_with(&address.octets()))
    }
}
