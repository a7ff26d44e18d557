//! A running switch's ports and stations.

use std::fmt::{self, Display, Formatter};

use super::columns::Columns;
use super::units::{count, time};
use crate::control::protocol::{Entries, PortStatus};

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
                    state.clone(),
                    mtu.to_string(),
                ]
                .into_iter()
                .chain(counts),
            );
        }
        table.fmt(out)
    }
}

pub(crate) struct StationList<'a>(pub(crate) &'a Entries);

impl Display for StationList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        // Of fixed width, so that a million rows need no second copy.
        writeln!(out, "{:<17}  VLAN  {:>7}  port", "Address", "age")?;
        for entry in &self.0.entries {
            let age = match entry.age {
                _ if entry.is_static => "static".to_owned(),
                0.0 => "recent".to_owned(),
                seconds => time((seconds * 1e9) as u64),
            };
            writeln!(
                out,
                "{}  {:>4}  {age:>7}  {}",
                entry.address, entry.vlan, entry.port
            )?;
        }
        Ok(())
    }
}
