//! Keeps the host's own IP stack off an interface that is a port, unless the host has a use for it there.
//!
//! Linux answers ARP for any of its addresses on any interface. It would do so on every port for the address
//! of a `tap` port, with hardware addresses that the switch never learns.

use std::net::IpAddr;
use std::os::fd::OwnedFd;

use crate::sys::address::is_link_local;
use crate::sys::link::Link;
use crate::sys::{bpf, nftables};

const ARP_IPV4_IPV6: [u16; 3] = [0x0806, 0x0800, 0x86dd];

/// What the host does with an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
enum HostUse {
    None,
    /// Someone has given it an IPv6 link-local address.
    LinkLocal,
    /// A VLAN or macvlan device is stacked on it.
    Lower,
    Address(IpAddr),
    /// It is in the bridge or bond of this name.
    Member(String),
}

impl HostUse {
    fn of(link: &Link, links: &[Link]) -> HostUse {
        let mut own = link
            .addresses
            .iter()
            .filter(|address| !address.is_automatic);
        let controller = links
            .iter()
            .find(|other| Some(other.index) == link.controller);
        // A VRF only chooses the routes.
        if let Some(controller) = controller.filter(|other| other.kind.as_deref() != Some("vrf")) {
            HostUse::Member(controller.name.clone())
        } else if let Some(address) = own.clone().find(|address| !is_link_local(address.ip)) {
            HostUse::Address(address.ip)
        } else if links
            .iter()
            .any(|other| other.lower == Some(link.index) && other.index != link.index)
        {
            HostUse::Lower
        } else if own.next().is_some() {
            HostUse::LinkLocal
        } else {
            HostUse::None
        }
    }

    /// The EtherTypes that the stack is not to see.
    fn hidden(&self) -> &'static [u16] {
        match self {
            HostUse::None => &ARP_IPV4_IPV6,
            HostUse::LinkLocal => &ARP_IPV4_IPV6[..2],
            HostUse::Lower | HostUse::Address(_) | HostUse::Member(_) => &[],
        }
    }

    fn warning(&self, name: &str) -> Option<String> {
        match self {
            HostUse::None | HostUse::LinkLocal | HostUse::Lower => None,
            HostUse::Address(address) => Some(format!(
                "{name} has the address {address}, so this machine answers there too, and only to that link; to put the machine on the switch, move the address to a tap: port"
            )),
            HostUse::Member(controller) => Some(format!(
                "{name} is still a member of {controller}, so its frames may be forwarded twice, or not at all; take it out with: ip link set {name} nomaster"
            )),
        }
    }
}

pub(in crate::port) struct HostStack {
    /// False for a driver that takes all frames from the stack by itself.
    needs_filter: bool,
    last: Option<HostUse>,
    /// The kernel removes the filter when this is closed.
    filter: Option<OwnedFd>,
}

impl HostStack {
    pub(in crate::port) fn new(needs_filter: bool) -> HostStack {
        HostStack {
            needs_filter,
            last: None,
            filter: None,
        }
    }

    /// Follows the host's use of the interface `index`. Returns a warning if a change calls for one.
    pub(in crate::port) fn update(&mut self, index: u32, links: &[Link]) -> Option<String> {
        let link = links.iter().find(|link| link.index == index)?;
        let now = HostUse::of(link, links);
        if self.last.replace(now.clone()).as_ref() == Some(&now) {
            return None;
        }
        let (hidden, name) = (now.hidden(), &link.name);
        // The old filter stays until the new one is in place.
        let _old = self.filter.take();
        if self.needs_filter && !hidden.is_empty() {
            // The first needs Linux 6.6 and `CAP_BPF`, and the second needs netfilter.
            match bpf::drop_at_ingress(index, hidden)
                .or_else(|_| nftables::drop_at_ingress(name, hidden))
            {
                Ok(filter) => self.filter = Some(filter),
                Err(error) => {
                    return Some(format!(
                        "cannot keep this machine's own stack off {name}: {error}; if the machine has an address on a tap: port, run: sysctl net.ipv4.conf.{name}.arp_ignore=1"
                    ));
                }
            }
        }
        now.warning(name)
    }
}
