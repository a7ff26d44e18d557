//! The VLANs of a running switch's ports.

use std::fmt::{self, Display, Formatter};

use super::columns::Columns;
use crate::frame::Vlan;
use crate::switch::PortVlans;

pub(crate) struct VlanList<'a>(pub(crate) &'a [PortVlans]);

fn range(first: impl Display, last: impl Display) -> String {
    let (first, last) = (first.to_string(), last.to_string());
    if first == last {
        first
    } else {
        format!("{first}-{last}")
    }
}

fn ranges(ranges: &[[Vlan; 2]]) -> String {
    let listed: Vec<_> = ranges
        .iter()
        .map(|[first, last]| range(*first, last))
        .collect();
    if listed.is_empty() {
        "none".to_owned()
    } else {
        listed.join(",")
    }
}

/// Each run of VLANs, with the numbers that it has on the wire.
fn mapped(pairs: &[(Vlan, u32)], kind: &str) -> Vec<String> {
    Vlan::numbered_ranges(pairs)
        .map(|[first, last]| {
            format!(
                "{} as {kind} {}",
                range(first.0, last.0),
                range(first.1, last.1)
            )
        })
        .collect()
}

impl Display for VlanList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut table = Columns::new(&["Port", "PVID", "untagged", "tagged", ""]);
        for port in self.0 {
            let tags: Vec<_> = port
                .translate
                .iter()
                .map(|(wire, own)| (*own, wire.id().into()))
                .collect();
            let tunnel = Vec::from_iter(port.tunnel.then(|| "802.1ad tunnel".to_owned()));
            table.row([
                port.name.clone(),
                port.pvid.map_or("none".to_owned(), |pvid| pvid.to_string()),
                ranges(&port.untagged),
                ranges(&port.tagged),
                [tunnel, mapped(&tags, "tag"), mapped(&port.vnis, "VNI")]
                    .concat()
                    .join(", "),
            ]);
        }
        table.fmt(out)
    }
}
