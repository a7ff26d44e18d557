//! Noticing that a routing daemon has ended, by its netlink socket.

use std::collections::HashSet;

/// The groups that `zebra` hears, among others.
const GROUPS: u32 = (libc::RTMGRP_NEIGH | libc::RTMGRP_IPV4_ROUTE) as u32;

/// The inodes of the sockets that may be a daemon's.
#[derive(Default)]
pub(super) struct Daemons(HashSet<String>);

impl Daemons {
    /// Whether one has gone since the last call.
    pub(super) fn any_ended(&mut self) -> bool {
        let Ok(sockets) = std::fs::read_to_string("/proc/thread-self/net/netlink") else {
            return false;
        };
        let inode = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "0", _, groups, .., inode]
                if u32::from_str_radix(groups, 16).ok()? & GROUPS == GROUPS =>
            {
                Some(inode.to_owned())
            }
            _ => None,
        };
        let before = std::mem::replace(&mut self.0, sockets.lines().filter_map(inode).collect());
        !before.is_subset(&self.0)
    }
}
