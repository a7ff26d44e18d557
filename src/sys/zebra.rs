//! Noticing the restarts of FRR's `zebra`, by its netlink socket.

use std::collections::HashSet;

/// `zebra` joins the first groups and not the second, unlike network managers and `ip monitor`.
const JOINED: u32 =
    (libc::RTMGRP_NEIGH | libc::RTMGRP_IPV4_ROUTE | libc::RTMGRP_IPV4_MROUTE) as u32;
const NOT_JOINED: u32 = libc::RTMGRP_IPV6_PREFIX as u32;

#[derive(Default)]
pub(crate) struct ZebraMonitor {
    /// The inodes of the sockets that may be `zebra`'s.
    sockets: HashSet<String>,
}

impl ZebraMonitor {
    /// Whether `zebra` was running at the last call to [`ZebraMonitor::has_ended`].
    pub(crate) fn is_running(&self) -> bool {
        !self.sockets.is_empty()
    }

    /// Whether `zebra` has ended since the last call. Another may have started.
    pub(crate) fn has_ended(&mut self) -> bool {
        let Ok(table) = std::fs::read_to_string("/proc/thread-self/net/netlink") else {
            return false;
        };
        let inode = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "0", _, groups, .., inode]
                if u32::from_str_radix(groups, 16).ok()? & (JOINED | NOT_JOINED) == JOINED =>
            {
                Some(inode.to_owned())
            }
            _ => None,
        };
        let before =
            std::mem::replace(&mut self.sockets, table.lines().filter_map(inode).collect());
        !before.is_empty() && before.is_disjoint(&self.sockets)
    }
}
