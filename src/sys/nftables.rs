//! A netfilter table that drops some EtherTypes on one interface, after `<linux/netfilter/nf_tables.h>`.
//!
//! The table belongs to its netlink socket (Linux 5.12), so the kernel removes it however the process ends.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink, recv, send, socket_with,
};

use super::netlink::{messages, outcome};

const NEW_TABLE: u16 = 0;
const NEW_CHAIN: u16 = 3;
const NEW_RULE: u16 = 6;
const TABLE_HAS_OWNER: u32 = 2;
const META_PROTOCOL: u32 = 1;
const SUBSYSTEM: u16 = libc::NFNL_SUBSYS_NFTABLES as u16;

/// An attribute. Its kind is its position in the header's enumeration, which the callers' comments name.
fn raw(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [
        &(4 + value.len() as u16).to_ne_bytes(),
        &kind.to_ne_bytes(),
        value,
    ]
    .concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn number(kind: u16, value: u32) -> Vec<u8> {
    raw(kind, &value.to_be_bytes())
}

fn text(kind: u16, value: &str) -> Vec<u8> {
    raw(kind, &[value.as_bytes(), &[0]].concat())
}

fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    raw(kind | libc::NLA_F_NESTED as u16, &attributes.concat())
}

fn message(kind: u16, flags: i32, attributes: &[Vec<u8>]) -> Vec<u8> {
    let body = [
        &[libc::NFPROTO_NETDEV as u8, 0][..],
        &SUBSYSTEM.to_be_bytes(),
        &attributes.concat(),
    ]
    .concat();
    let (len, flags) = (16 + body.len() as u32, (flags | libc::NLM_F_REQUEST) as u16);
    [
        &len.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        &body,
    ]
    .concat()
}

/// The expressions of `meta protocol ETHER_TYPE drop`.
fn drop_rule(ether_type: u16) -> [Vec<u8>; 3] {
    let expression = |name, data: &[Vec<u8>]| nested(1, &[text(1, name), nested(2, data)]);
    let verdict = nested(2, &[number(1, libc::NF_DROP as u32)]);
    [
        // Register 1 gets the protocol, is compared for equality, and register 0 gets the verdict.
        expression("meta", &[number(1, 1), number(2, META_PROTOCOL)]),
        expression(
            "cmp",
            &[
                number(1, 1),
                number(2, 0),
                nested(3, &[raw(1, &ether_type.to_be_bytes())]),
            ],
        ),
        expression("immediate", &[number(1, 0), nested(2, &[verdict])]),
    ]
}

/// Drops these EtherTypes at the interface's ingress hook, until the returned descriptor is closed.
pub(crate) fn drop_at_ingress(interface: &str, ether_types: &[u16]) -> io::Result<OwnedFd> {
    static MADE: AtomicU32 = AtomicU32::new(0);
    let name = format!(
        "guira-{}-{}",
        std::process::id(),
        MADE.fetch_add(1, Ordering::Relaxed)
    );
    let table = || text(1, &name);
    let create = |kind, attributes: &[Vec<u8>]| {
        message(
            SUBSYSTEM << 8 | kind,
            libc::NLM_F_CREATE | libc::NLM_F_ACK,
            attributes,
        )
    };
    // The ingress hook, a priority behind the user's own chains, and the device.
    let hook = nested(4, &[number(1, 0), number(2, 1000), text(3, interface)]);
    let mut requests = vec![
        create(NEW_TABLE, &[table(), number(2, TABLE_HAS_OWNER)]),
        create(
            NEW_CHAIN,
            &[table(), text(3, "host"), hook, text(7, "filter")],
        ),
    ];
    let rule = |kind: &u16| {
        create(
            NEW_RULE,
            &[table(), text(2, "host"), nested(4, &drop_rule(*kind))],
        )
    };
    requests.extend(ether_types.iter().map(rule));

    let socket = socket_with(
        AddressFamily::NETLINK,
        SocketType::RAW,
        SocketFlags::CLOEXEC,
        Some(netlink::NETFILTER),
    )?;
    let [begin, end] = [libc::NFNL_MSG_BATCH_BEGIN, libc::NFNL_MSG_BATCH_END]
        .map(|kind| message(kind as u16, 0, &[]));
    send(
        &socket,
        &[begin, requests.concat(), end].concat(),
        SendFlags::empty(),
    )?;
    // The kernel has answered every request by the time the call returns.
    let (mut datagram, mut answered) = ([0; 4096], 0);
    while answered < requests.len() {
        let (len, _) = recv(&socket, &mut datagram, RecvFlags::DONTWAIT)?;
        for answer in messages(&datagram[..len]) {
            outcome(answer.payload())?;
            answered += 1;
        }
    }
    Ok(socket)
}
