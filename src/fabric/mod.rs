//! A switch among others: its part in EVPN, and the sketch by which its table is compared.

mod census;
mod daemon;
mod evpn;
mod segment;

pub(crate) use census::{Census, decode_keys, encode_keys, keys_message_len};
pub(crate) use evpn::{Evpn, Member};
