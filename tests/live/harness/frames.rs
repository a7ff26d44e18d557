//! Frames made without the product's code.

pub use super::samples::sum;

pub type Mac = [u8; 6];
pub type Frame = Vec<u8>;

pub const BROADCAST: Mac = [0xff; 6];
pub const CUSTOMER_TAG: u16 = 0x8100;
pub const SERVICE_TAG: u16 = 0x88a8;
/// An EtherType set aside for experiments, which no host answers.
const EXPERIMENT: [u8; 2] = [0x88, 0xb5];

pub fn station(number: u32) -> Mac {
    let [a, b, c, d] = number.to_be_bytes();
    [2, 0, a, b, c, d]
}

pub fn text(mac: Mac) -> String {
    mac.map(|octet| format!("{octet:02x}")).join(":")
}

/// Bytes that differ with the seed, so that any mix-up of buffers shows.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A frame of `len` bytes that carries its serial number, as far as that fits.
pub fn frame(from: Mac, to: Mac, serial: u32, len: usize) -> Frame {
    let body = noise(serial.into(), len);
    let mut frame = [&to[..], &from, &EXPERIMENT, &serial.to_be_bytes(), &body].concat();
    frame.truncate(len);
    frame
}

pub fn numbered(from: Mac, to: Mac, count: u32) -> Vec<Frame> {
    (0..count).map(|n| frame(from, to, n, 60)).collect()
}

/// `frame` with one more tag, outermost.
pub fn tagged(frame: &[u8], kind: u16, control: u16) -> Frame {
    let (addresses, rest) = frame.split_at(12);
    [addresses, &kind.to_be_bytes(), &control.to_be_bytes(), rest].concat()
}

/// A configuration BPDU of the spanning tree protocol.
pub fn bpdu(from: Mac) -> Frame {
    let (bridges, length_and_llc) = ([1, 0x80, 0xc2, 0, 0, 0], [0, 38, 0x42, 0x42, 3]);
    [&bridges[..], &from, &length_and_llc, &[0; 43]].concat()
}

#[derive(Clone, Copy)]
pub enum Membership {
    Join,
    Leave,
}

/// Fills in the checksum at `at`, which also covers `pseudo_header`.
fn with_checksum(mut bytes: Vec<u8>, at: usize, pseudo_header: &[u8]) -> Vec<u8> {
    let checksum = !sum(&[pseudo_header, &bytes].concat());
    bytes[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
    bytes
}

fn igmp_frame(from: Mac, to: [u8; 4], kind_and_time: [u8; 2], group: [u8; 4]) -> Frame {
    igmp_message(from, to, &[&kind_and_time[..], &[0, 0], &group].concat())
}

/// A frame around `message`, whose checksum is filled in.
pub fn igmp_message(from: Mac, to: [u8; 4], message: &[u8]) -> Frame {
    let len = 24 + message.len() as u8;
    let (fixed, router_alert) = ([0x46, 0, 0, len, 0, 0, 0, 0, 1, 2, 0, 0], [0x94, 4, 0, 0]);
    let header = [&fixed[..], &[192, 0, 2, from[5]], &to, &router_alert].concat();
    [
        &[1, 0, 0x5e, to[1] & 0x7f, to[2], to[3]][..],
        &from,
        &[8, 0],
        &with_checksum(header, 10, &[]),
        &with_checksum(message.to_vec(), 2, &[]),
        &[0; 14],
    ]
    .concat()
}

/// An IGMPv2 message about 239.1.0.`group`.
pub fn igmp(from: Mac, membership: Membership, group: u8) -> Frame {
    let group = [239, 1, 0, group];
    match membership {
        Membership::Join => igmp_frame(from, group, [0x16, 0], group),
        Membership::Leave => igmp_frame(from, [224, 0, 0, 2], [0x17, 0], group),
    }
}

#[allow(dead_code, reason = "only the live tests send these")]
pub fn igmp_v1_report(from: Mac, group: std::net::Ipv4Addr) -> Frame {
    igmp_frame(from, group.octets(), [0x12, 0], group.octets())
}

/// A router's general query in IGMPv2.
pub fn igmp_query(from: Mac) -> Frame {
    igmp_frame(from, [224, 0, 0, 1], [0x11, 100], [0; 4])
}

/// An MLDv1 message about ff05::1:`group`.
pub fn mld(from: Mac, membership: Membership, group: u8) -> Frame {
    let address = |first: u128, last: u128| (first << 112 | last).to_be_bytes();
    let group = address(0xff05, 0x1_0000 | u128::from(group));
    let (kind, to) = match membership {
        Membership::Join => (131, group),
        Membership::Leave => (132, address(0xff02, 2)),
    };
    let addresses = [address(0xfe80, from[5].into()), to].concat();
    let pseudo_header = [&addresses[..], &[0, 0, 0, 24, 0, 0, 0, 58]].concat();
    let message = [&[kind, 0, 0, 0, 0, 0, 0, 0][..], &group].concat();
    let router_alert = [58, 0, 5, 2, 0, 0, 1, 0];
    [
        &[0x33, 0x33][..],
        &to[12..],
        &from,
        &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 32, 0, 1],
        &addresses,
        &router_alert,
        &with_checksum(message, 2, &pseudo_header),
    ]
    .concat()
}

/// A join and a leave of one group in each IP version.
#[allow(dead_code, reason = "only the allocation tests send these")]
pub fn joins_and_leaves(from: Mac, group: u8) -> Vec<Frame> {
    [Membership::Join, Membership::Leave]
        .into_iter()
        .flat_map(|membership| [igmp(from, membership, group), mld(from, membership, group)])
        .collect()
}

/// A broadcast ARP request. From 0.0.0.0 it is a probe, and for its own address an announcement.
#[allow(dead_code, reason = "not every test binary sends these")]
pub fn arp_request(from: Mac, own: [u8; 4], target: [u8; 4]) -> Frame {
    [
        &BROADCAST[..],
        &from,
        &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1],
        &from,
        &own,
        &[0; 6],
        &target,
    ]
    .concat()
}

/// A neighbour solicitation from 2001:db8::`own` for 2001:db8::`target`, or else an advertisement of the former.
#[allow(dead_code, reason = "not every test binary sends these")]
pub fn neighbour_discovery(from: Mac, own: u8, target: Option<u8>) -> Frame {
    let address = |last: u8| (0x2001_0db8 << 96 | u128::from(last)).to_be_bytes();
    let (head, option, group) = match target {
        Some(target) => ([135, 0, 0, 0, 0], 1, 0x1_ff00_0000 | u128::from(target)),
        None => ([136, 0, 0, 0, 0xa0], 2, 1),
    };
    let addresses = [address(own), (0xff02 << 112 | group).to_be_bytes()].concat();
    let message = [
        &head[..],
        &[0; 3],
        &address(target.unwrap_or(own)),
        &[option, 1],
        &from,
    ]
    .concat();
    let pseudo_header = [&addresses[..], &[0, 0, 0, 32, 0, 0, 0, 58]].concat();
    let header = [0x86, 0xdd, 0x60, 0, 0, 0, 0, 32, 58, 255];
    [
        &[0x33, 0x33][..],
        &addresses[28..],
        &from,
        &header,
        &addresses,
        &with_checksum(message, 2, &pseudo_header),
    ]
    .concat()
}
