//! Following `zebra`'s restarts, by its netlink socket.

use std::collections::HashSet;

/// `zebra` hears the first groups and not the second, unlike network managers and `ip monitor`.
const HEARD: u32 = (libc::RTMGRP_NEIGH | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV4_MROUTE) as u32;
const UNHEARD: u32 = libc::RTMGRP_IPV6_PREFIX as u32;

/// The inodes of the sockets that may be its.
#[derive(Default)]
pub(super) struct Daemon(HashSet<String>);

impl Daemon {
    pub(super) fn is_running(&self) -> bool {
        !self.0.is_empty()
    }

    /// Since the last call. Another may have started.
    pub(super) fn has_ended(&mut self) -> bool {
        let Ok(sockets) = std::fs::read_to_string("/proc/thread-self/net/netlink") else {
            return false;
        };
        let inode = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "0", _, groups, .., inode]
                if u32::from_str_radix(groups, 16).ok()? & (HEARD | UNHEARD) == HEARD =>
            {
                Some(inode.to_owned())
            }
            _ => None,
        };
        let before = std::mem::replace(&mut self.0, sockets.lines().filter_map(inode).collect());
        !before.is_empty() && before.is_disjoint(&self.0)
    }
}
