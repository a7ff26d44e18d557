//! What `fuzz/` runs on netlink datagrams.

use std::net::IpAddr;

use netlink_packet_core::NetlinkMessage;
use netlink_packet_route::RouteNetlinkMessage::{NewAddress, NewLink, NewNeighbour};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{InfoKind, LinkAttribute, LinkInfo, Prop, Stats64};

use super::address::InterfaceAddress;
use super::bridge_fdb::FdbEntry;
use super::link::{Link, link_message};
use super::neighbour::Neighbour;
use super::netlink::{messages, outcome};
use crate::frame::Mac;

/// Gives every message to every reader, and returns how many readings there were.
pub fn run(datagram: &[u8]) -> usize {
    let read = |body: &[u8]| {
        let _ = outcome(body);
        [
            Link::parse(body).is_some(),
            InterfaceAddress::parse(body).is_some(),
            Neighbour::parse(body).is_some(),
            FdbEntry::parse(body).is_some(),
        ]
    };
    messages(datagram)
        .flat_map(|message| read(message.payload()))
        .filter(|was_read| *was_read)
        .count()
}

/// A message for each reader.
pub fn seeds() -> Vec<Vec<u8>> {
    let (ip, mut link, mut address) = (
        IpAddr::from([192, 0, 2, 1]),
        link_message(2),
        AddressMessage::default(),
    );
    link.attributes = vec![
        LinkAttribute::IfName("tap0".to_owned()),
        LinkAttribute::Mtu(1500),
        LinkAttribute::Address(vec![2; 6]),
        LinkAttribute::Stats64(Stats64::default()),
        LinkAttribute::PropList(vec![Prop::AltIfName("other".to_owned())]),
        LinkAttribute::LinkInfo(vec![LinkInfo::Kind(InfoKind::Tun)]),
    ];
    address.attributes.push(AddressAttribute::Local(ip));
    let entry = FdbEntry {
        address: Mac::new([2; 6]),
        device: 2,
        endpoint: Some(ip),
    };
    let encode = |message| {
        let mut message = NetlinkMessage::from(message);
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        bytes
    };
    [
        NewLink(link),
        NewAddress(address),
        NewNeighbour(Neighbour::message(2, ip)),
        NewNeighbour(entry.message()),
    ]
    .map(encode)
    .into()
}

#[test]
fn every_seed_is_read() {
    assert!(seeds().iter().all(|seed| run(seed) > 0));
}
