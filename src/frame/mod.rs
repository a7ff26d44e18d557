//! Addresses, identities and checked views of frames. Everything here is pure.

mod batch;
pub(crate) mod bpdu;
mod checksum;
pub(crate) mod detect;
pub(crate) mod edit;
mod fields;
pub(crate) mod finish;
mod flow;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod header;
mod ids;
mod ip;
pub(crate) mod lacp;
mod layers;
mod mac;
pub(crate) mod membership;
pub(crate) mod merge;
pub(crate) mod neighbour;
mod offload;
mod record;
#[cfg(any(test, fuzzing))]
mod samples;
mod sets;
pub(crate) mod shared;
#[cfg(test)]
mod tests;
mod time;
mod vteps;
pub(crate) mod vxlan;
pub(crate) mod writable;

pub use batch::Batch;
pub(crate) use batch::{BATCH, BATCH_BYTES, LONGEST_FROM_PEER};
pub(crate) use flow::flow_hash;
#[cfg(any(all(test, not(loom)), fuzzing))]
pub(crate) use fuzzing::with_sound_checksums;
pub(crate) use header::{CUSTOMER_TAG, Header, SERVICE_TAG, packet_behind_tag, payload_of};
pub use ids::{Nanos, PortId};
pub(crate) use ids::{Vlan, VtepId};
pub(crate) use ip::{Family, ip_bits};
pub(crate) use layers::is_tcp;
pub(crate) use layers::read_u16;
pub(crate) use mac::as_text as mac_as_text;
pub use mac::{Mac, ParseMacError};
pub(crate) use offload::{OFFLOAD_HEADER, Offload, OffloadSet};
pub use record::Frame;
pub use sets::FrameSet;
pub(crate) use sets::{PortMask, lowest, ones};
pub(crate) use time::Timestamp;
pub(crate) use vteps::VtepTable;
