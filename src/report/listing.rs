//! A running switch's ports, stations, neighbours and groups.

use std::fmt::{self, Display, Formatter};

use super::columns::Columns;
use super::text::escape_control;
use super::units::{count, counted, percent, reasons, time};
use crate::bridge::Trust;
use crate::frame::Vlan;
use crate::mgmt::protocol::Entries;
use crate::port::PeerStatus;
use crate::switch::{Neighbours, PortStatus};
use crate::telemetry::groups::{FilterMode, Groups};

pub(crate) struct PortList<'a>(pub(crate) &'a [PortStatus]);

impl Display for PortList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut table = Columns::new(&[
            "Port",
            "interface",
            "driver",
            "state",
            ">MTU",
            ">in",
            ">lost in",
            ">out",
            ">lost out",
        ]);
        for PortStatus {
            name,
            interface,
            driver,
            mode,
            state,
            mtu,
            counters,
            bond,
            ..
        } in self.0
        {
            let driver = if mode.is_empty() {
                driver.clone()
            } else {
                format!("{driver} ({mode})")
            };
            let counts = [
                counters.rx,
                counters.rx_dropped,
                counters.tx,
                counters.tx_dropped,
            ]
            .map(count);
            table.row(
                [
                    name.clone(),
                    interface.clone(),
                    driver,
                    bond.as_ref()
                        .map_or_else(|| state.to_string(), |bond| format!("{state}, in {bond}")),
                    mtu.to_string(),
                ]
                .into_iter()
                .chain(counts),
            );
        }
        table.fmt(out)?;
        for PortStatus { name, peer, .. } in self.0 {
            if let Some(PeerStatus {
                faults,
                last_fault: Some(reason),
                ..
            }) = peer
            {
                writeln!(
                    out,
                    "\n{name} has closed {} for a fault, the last because {}",
                    counted(*faults, "connection"),
                    escape_control(reason)
                )?;
            }
        }
        for (name, vxlan) in self
            .0
            .iter()
            .filter_map(|port| Some((&port.name, port.vxlan.as_ref()?)))
        {
            let remotes: Vec<String> = vxlan.remotes.iter().map(ToString::to_string).collect();
            writeln!(
                out,
                "\n{name} at {} reaches {}",
                vxlan.local,
                if remotes.is_empty() {
                    "no endpoint".to_owned()
                } else {
                    remotes.join(", ")
                }
            )?;
            if vxlan.refused.values().any(|count| *count > 0) {
                writeln!(
                    out,
                    "and has refused {}",
                    reasons(
                        vxlan
                            .refused
                            .iter()
                            .map(|(reason, count)| (reason.as_str(), *count))
                    )
                )?;
            }
        }
        Ok(())
    }
}

pub(crate) struct StationList<'a>(pub(crate) &'a Entries);

impl Display for StationList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        // The columns have fixed widths, so that a million rows need no second copy.
        writeln!(out, "{:<17}  VLAN  {:>7}  port", "Address", "age")?;
        for entry in &self.0.entries {
            let age = match entry.age {
                _ if entry.sticky => "sticky".to_owned(),
                _ if entry.is_static => "static".to_owned(),
                _ if entry.evpn => "evpn".to_owned(),
                0.0 => "recent".to_owned(),
                seconds => time((seconds * 1e9) as u64),
            };
            writeln!(
                out,
                "{}  {:>4}  {age:>7}  {}{}",
                entry.address,
                entry.vlan,
                entry.port,
                entry
                    .remote
                    .map(|remote| format!(" at {remote}"))
                    .unwrap_or_default()
            )?;
        }
        Ok(())
    }
}

pub(crate) struct NeighbourList<'a>(pub(crate) &'a Neighbours);

impl Display for NeighbourList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        if !self.0.suppression {
            return writeln!(
                out,
                "Neighbours are learned only with bridge.neighbour_suppression = true"
            );
        }
        let mut table = Columns::new(&["IP address", "station", ">VLAN", ">age", "port", "notes"]);
        for entry in &self.0.neighbours {
            let notes = [
                (entry.router == Some(true), "router"),
                (
                    entry.port.is_none(),
                    "flooded: the station is not in the table",
                ),
                (entry.state == Trust::Doubtful, "flooded: it may have moved"),
                (
                    entry.state == Trust::Duplicate,
                    "flooded: several stations claim it",
                ),
            ];
            let notes: Vec<_> = notes
                .into_iter()
                .filter_map(|(applies, note)| applies.then_some(note))
                .collect();
            let port = entry.port.as_deref().unwrap_or("-");
            table.row([
                entry.ip.to_string(),
                entry.address.to_string(),
                entry.vlan.to_string(),
                entry
                    .age
                    .map_or("evpn".to_owned(), |seconds| format!("{seconds:.0} s")),
                entry
                    .remote
                    .map_or(port.to_owned(), |remote| format!("{port} at {remote}")),
                notes.join("; "),
            ]);
        }
        table.fmt(out)
    }
}

pub(crate) struct GroupList<'a>(pub(crate) &'a Groups);

impl Display for GroupList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Groups {
            groups,
            routers,
            queriers,
            masks,
        } = self.0;
        let mut table = Columns::new(&["Group", ">VLAN", "port", ">expires"]);
        let mut row = |group: String, vlan: Option<Vlan>, port: &String, expires: Option<f64>| {
            let expires = expires.map_or("never".to_owned(), |seconds| format!("{seconds:.0} s"));
            table.row([
                group,
                vlan.map_or("all".to_owned(), |vlan| vlan.to_string()),
                port.clone(),
                expires,
            ]);
        };
        for member in groups {
            let sources: Vec<_> = member.sources.iter().map(ToString::to_string).collect();
            let (group, sources) = (&member.group, sources.join(", "));
            row(
                match member.mode {
                    FilterMode::Include => format!("{group} from {sources}"),
                    FilterMode::Exclude if sources.is_empty() => group.clone(),
                    FilterMode::Exclude => format!("{group} except from {sources}"),
                },
                member.vlan,
                &member.port,
                member.expires,
            );
        }
        for (role, list) in [("router", routers), ("querier", queriers)] {
            for port in list {
                let what = port.ip_version.map_or(format!("({role})"), |version| {
                    format!("(IPv{version} {role})")
                });
                row(what, port.vlan, &port.port, port.expires);
            }
        }
        write!(out, "{table}")?;
        if masks.is_empty() {
            return Ok(());
        }
        let mut table = Columns::new(&[
            "Mask of",
            ">groups",
            ">unwanted frames",
            ">rejected",
            ">predicted",
        ]);
        for mask in masks {
            let measured = mask.measured_rejection.map_or("-".to_owned(), percent);
            table.row([
                mask.port.clone(),
                count(mask.groups as u64),
                count(mask.rejected + mask.false_accepts),
                measured,
                percent(mask.predicted_rejection),
            ]);
        }
        write!(out, "\n{table}")
    }
}
