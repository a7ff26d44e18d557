//! System calls, each wrapped so that the rest of the crate is safe code.
#![allow(unsafe_code)]

mod bell;
pub(crate) mod bpf;
pub(crate) mod clock;
pub(crate) mod link;
mod mapping;
pub(crate) mod neighbour;
pub(crate) mod netlink;
pub(crate) mod packet;
pub(crate) mod packet_ring;
mod poller;
pub(crate) mod process;
pub(crate) mod shadow;
pub(crate) mod socket;
pub(crate) mod tap;
pub(crate) mod udp;
pub(crate) mod xsk;

pub(crate) use bell::Bell;
pub(crate) use poller::Poller;
