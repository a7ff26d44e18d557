//! System calls, each wrapped so that the rest of the crate is safe code.
#![allow(unsafe_code)]

pub(crate) mod address;
pub(crate) mod bpf;
pub(crate) mod bridge_fdb;
pub(crate) mod clock;
pub(crate) mod encapsulator;
mod ethtool;
pub(crate) mod eventfd;
pub(crate) mod frr_netdevs;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub(crate) mod link;
mod mapping;
pub(crate) mod namespace;
pub(crate) mod neighbour;
pub(crate) mod netlink;
pub(crate) mod nftables;
pub(crate) mod packet;
pub(crate) mod packet_ring;
mod poller;
pub(crate) mod process;
pub(crate) mod shared_memory;
pub(crate) mod sigbus;
pub(crate) mod socket;
pub(crate) mod sysfs;
pub(crate) mod tap;
mod thread;
pub(crate) mod udp;
pub(crate) mod unix;
mod waker;
pub(crate) mod xsk;
pub(crate) mod zebra;

pub(crate) use poller::Poller;
pub(crate) use thread::{ServiceControl, ServiceThread};
pub(crate) use waker::Waker;
