//! Checks of address resolution between hosts that are online.

use std::net::IpAddr;

use super::frames::{Frame, arp_request, text};
use super::{Host, Wire, wait_until};

/// Whether a frame, or one inside VXLAN, is a request for `address` that is sent to a group.
fn asks_for(frame: &Frame, address: IpAddr) -> bool {
    let is_request = |inner: &[u8]| match address {
        _ if inner[0] & 1 == 0 => false,
        IpAddr::V4(ip) => {
            inner.len() >= 42
                && inner[12..14] == [8, 6]
                && inner[21] == 1
                && inner[38..42] == ip.octets()
        }
        IpAddr::V6(ip) => {
            inner.len() >= 78
                && inner[12..14] == [0x86, 0xdd]
                && inner[54] == 135
                && inner[62..78] == ip.octets()
        }
    };
    [0, 50, 70]
        .into_iter()
        .filter(|start| *start < frame.len())
        .any(|start| is_request(&frame[start..]))
}

/// Has `from` resolve the address anew and reach it at `owner`. Returns how many of `watchers` saw the request.
#[track_caller]
pub fn resolve(from: &Host, address: IpAddr, owner: &Host, watchers: &[&Wire]) -> usize {
    from.sh("ip neighbour flush all");
    watchers.iter().for_each(|wire| _ = wire.drain());
    let found = from.sh(&format!(
        "ping -c 1 -w 15 {address}; ip neighbour show {address}"
    ));
    assert!(found.contains(&text(owner.mac)), "{found}");
    // A flooded copy may be a moment behind the answer.
    std::thread::sleep(std::time::Duration::from_millis(50));
    watchers
        .iter()
        .filter(|wire| wire.drain().iter().any(|frame| asks_for(frame, address)))
        .count()
}

/// Checks that `newcomer` finds out that `owner` has its addresses.
#[track_caller]
pub fn assert_finds_duplicates(newcomer: &Host, owner: &Host) {
    let (wire, own) = (newcomer.wire(), [192, 0, 2, owner.number]);
    wire.send(&arp_request(newcomer.mac, [0; 4], own));
    // Only the owner's own stack would answer a probe.
    let is_defence = |frame: &Frame| {
        frame[6..14] == [&owner.mac[..], &[8, 6]].concat() && frame[21] == 2 && frame[28..32] == own
    };
    while !is_defence(&wire.receive()) {}

    newcomer.sysctl("net/ipv6/conf/eth0/accept_dad", "1");
    newcomer.sh(&format!("ip address add {}/64 dev eth0", owner.ipv6()));
    wait_until("the duplicate to be found", || {
        newcomer
            .sh("ip address show dev eth0")
            .contains("dadfailed")
    });
    newcomer.sh(&format!("ip address del {}/64 dev eth0", owner.ipv6()));
}

/// Gives `to` two more addresses, which `from` loses, and returns them. Neither host says a word of that.
pub fn move_addresses(from: Option<&Host>, to: &Host) -> [IpAddr; 2] {
    let addresses = [("192.0.2.77", "24"), ("2001:db8::77", "64 nodad")];
    for (address, rest) in addresses {
        from.inspect(|from| {
            _ = from.sh(&format!("ip address del {address}/{} dev eth0", &rest[..2]))
        });
        // A deprecated address is never chosen as a source.
        to.sh(&format!(
            "ip address add {address}/{rest} dev eth0 preferred_lft 0"
        ));
    }
    addresses.map(|(address, _)| address.parse().unwrap())
}

/// Checks that `from`, whatever it believes, comes to reach the address at `owner`.
#[track_caller]
pub fn await_resolution(from: &Host, address: IpAddr, owner: &Host) {
    // These make the host doubt a silent neighbour after a second, and not after a minute.
    for (key, value) in [
        ("base_reachable_time_ms", "400"),
        ("delay_first_probe_time", "1"),
        ("retrans_time_ms", "400"),
    ] {
        from.sysctl(
            &format!(
                "net/ipv{}/neigh/eth0/{key}",
                if address.is_ipv4() { 4 } else { 6 }
            ),
            value,
        );
    }
    from.sh("ip neighbour flush all");
    wait_until("the address to be found", || {
        from.sh(&format!(
            "ping -c 1 -W 0.3 {address} || true; ip neighbour show {address}"
        ))
        .contains(&text(owner.mac))
    });
}
