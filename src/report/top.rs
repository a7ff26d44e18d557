//! One screen of `guira top`.

use std::cmp::Reverse;

use super::columns::Columns;
use super::redundancy;
use super::summary::Histograms;
use super::units::{count, counted, frame_rate, reasons, scaled, share};
use crate::bridge::PortState;
use crate::protocol::{BondStatus, Role, TreeStatus};
use crate::switch::PortStatus;
use crate::telemetry::Summary;

const USUAL_COLUMNS: usize = 80;

pub(crate) struct View {
    pub(crate) total: Summary,
    pub(crate) interval: Summary,
    pub(crate) ports: Vec<PortStatus>,
    /// `None` with spanning tree off.
    pub(crate) tree: Option<TreeStatus>,
    pub(crate) bonds: Vec<BondStatus>,
}

impl View {
    /// Leaves out the least busy ports to fit in `rows`, as far as that helps, and the least needed figures to fit in `columns`.
    pub(crate) fn text(&self, rows: usize, columns: usize) -> String {
        let head = self.head() + &self.tree_line();
        let is_narrow = columns < USUAL_COLUMNS;
        let charts = match self.interval.frames {
            _ if is_narrow => String::new(),
            0 => format!("Since the start:\n{}", Histograms(&self.total)),
            _ => format!("In the last interval:\n{}", Histograms(&self.interval)),
        };
        let room = rows
            .saturating_sub(head.lines().count() + charts.lines().count() + 3)
            .max(2);
        format!("{head}\n{}\n{charts}", self.port_table(room, is_narrow))
    }

    fn rate(&self, count: u64, units: &[&str]) -> String {
        scaled(count as f64 / self.interval.seconds, units)
    }

    fn frame_rate(&self, frames: u64) -> String {
        frame_rate(frames as f64 / self.interval.seconds)
    }

    fn head(&self) -> String {
        let View {
            total,
            interval: now,
            ..
        } = self;
        let dropped: u64 = now.dropped.values().sum();
        let [all, forwarded, flooded, dropped] =
            [now.frames, now.forwarded, now.flooded, dropped].map(|frames| self.frame_rate(frames));
        let [learned, moved, aged, refused] = [
            now.fdb.counters.learned,
            now.fdb.counters.moved,
            now.fdb.counters.aged,
            now.fdb.counters.refused,
        ]
        .map(|events| count((events as f64 / now.seconds).round() as u64));
        let so_far = reasons(
            total
                .dropped
                .iter()
                .map(|(reason, frames)| (reason.as_str(), *frames)),
        );
        format!(
            "Guira, up {}, {}. q quits\n\
             Frames {all}: {forwarded} forwarded, {flooded} flooded, {dropped} dropped\n\
             Drops  so far: {}\n\
             Table  {} ({}); a second: {learned} learned, {moved} moved, {aged} aged, {refused} refused\n",
            humantime::format_duration(std::time::Duration::from_secs(total.seconds as u64)),
            counted(total.workers as u64, "worker"),
            if so_far.is_empty() { "none" } else { &so_far },
            count(total.fdb.entries as u64),
            share(total.fdb.entries as u64, total.fdb.slots as u64),
        )
    }

    fn tree_line(&self) -> String {
        let line = |tree| {
            format!(
                "Tree   the root is {}; {}\n",
                redundancy::root(tree),
                redundancy::changes(tree)
            )
        };
        self.tree.as_ref().map(line).unwrap_or_default()
    }

    /// The port's state, with its role unless that is the usual one, and for a bond how many members it uses.
    fn state(&self, port: &PortStatus) -> String {
        let in_tree = self
            .tree
            .iter()
            .flat_map(|tree| &tree.ports)
            .find(|own| own.name == port.name);
        let state = match in_tree.map(|own| (own.role, own.state)) {
            None | Some((Role::Disabled, _) | (Role::Designated, PortState::Forwarding)) => {
                port.state.to_string()
            }
            Some((Role::Designated, state)) => state.to_string(),
            Some((role, _)) => role.to_string(),
        };
        match self.bonds.iter().find(|bond| bond.name == port.name) {
            Some(bond) => format!("{state} {}/{}", bond.in_use(), bond.members.len()),
            None => state,
        }
    }

    fn port_table(&self, room: usize, is_narrow: bool) -> String {
        let mut ports: Vec<_> = self.interval.ports.iter().collect();
        if ports.len() > room {
            ports.sort_by_key(|port| Reverse(port.counters.rx + port.counters.tx));
            ports.truncate(room - 1);
        }
        let shown: &[usize] = if is_narrow {
            &[0, 1, 2, 4, 6]
        } else {
            &[0, 1, 2, 3, 4, 5, 6, 7]
        };
        let headings = [
            "Port",
            "state",
            ">       in",
            ">           ",
            ">      out",
            ">           ",
            ">     lost",
            ">so far",
        ];
        let mut table = Columns::new(
            &shown
                .iter()
                .map(|column| headings[*column])
                .collect::<Vec<_>>(),
        );
        for port in &ports {
            let status = self.ports.iter().find(|status| status.name == port.name);
            let now = port.counters;
            let bits = |bytes: u64| self.rate(bytes * 8, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
            let cells = [
                port.name.clone(),
                status.map(|status| self.state(status)).unwrap_or_default(),
                self.frame_rate(now.rx),
                bits(now.rx_bytes),
                self.frame_rate(now.tx),
                bits(now.tx_bytes),
                self.frame_rate(now.rx_dropped + now.tx_dropped),
                count(status.map_or(0, |status| {
                    status.counters.rx_dropped + status.counters.tx_dropped
                })),
            ];
            table.row(shown.iter().map(|column| cells[*column].clone()));
        }
        match self.interval.ports.len() - ports.len() {
            0 => table.to_string(),
            more => format!("{table}and {more} less busy\n"),
        }
    }
}
