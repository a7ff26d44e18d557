//! A running switch's spanning tree and bonds.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use super::columns::Columns;
use super::units::{count, counted};
use crate::bridge::Lacp;
use crate::protocol::{BondStatus, TreeStatus};

/// Where the root is, in a few words.
pub(super) fn root(tree: &TreeStatus) -> String {
    match &tree.root_port {
        Some(port) => format!(
            "{}, through {port} at cost {}",
            tree.root,
            count(tree.root_cost.into())
        ),
        None => "this switch".to_owned(),
    }
}

pub(super) fn changes(tree: &TreeStatus) -> String {
    let all = counted(tree.topology_changes, "topology change");
    match tree.seconds_since_change {
        Some(seconds) => {
            let ago = humantime::format_duration(Duration::from_secs(seconds as u64));
            format!("{all}, the last {ago} ago")
        }
        None => all,
    }
}

fn members_in_use(bond: &BondStatus) -> String {
    format!(
        "{} of {} in use",
        bond.in_use(),
        counted(bond.members.len() as u64, "member")
    )
}

pub(crate) struct TreeList<'a>(pub(crate) &'a TreeStatus);

impl Display for TreeList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let tree = self.0;
        if !tree.enabled {
            return writeln!(
                out,
                "Spanning tree is off, and BPDUs are flooded; stp.enabled = true turns it on"
            );
        }
        writeln!(out, "Bridge  {}\nRoot    {}", tree.bridge, root(tree))?;
        writeln!(
            out,
            "Times   hello {} s, max age {} s, forward delay {} s\nSo far  {}\n",
            tree.hello_time,
            tree.max_age,
            tree.forward_delay,
            changes(tree)
        )?;
        let mut table = Columns::new(&["Port", "id", "role", "state", ">cost", "speaks", "why"]);
        for port in &tree.ports {
            table.row([
                port.name.clone(),
                port.id.clone(),
                port.role.to_string(),
                port.state.to_string(),
                count(port.cost.into()),
                port.protocol.to_uppercase(),
                port.reason.clone(),
            ]);
        }
        table.fmt(out)
    }
}

pub(crate) struct BondList<'a>(pub(crate) &'a [BondStatus]);

impl Display for BondList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return writeln!(out, "There is no bond; a [[port]] with `members` is one");
        }
        for (position, bond) in self.0.iter().enumerate() {
            let (gap, state) = (
                if position == 0 { "" } else { "\n" },
                if bond.up { "up" } else { "down" },
            );
            write!(
                out,
                "{gap}{} is {state}, with {}; {}, LACP {}",
                bond.name,
                members_in_use(bond),
                bond.bond_mode,
                bond.lacp
            )?;
            if let Some(actor) = bond
                .members
                .first()
                .and_then(|member| member.actor.as_ref())
            {
                write!(
                    out,
                    " and {}, as {} key {}",
                    bond.lacp_rate, actor.system, actor.key
                )?;
            }
            let mut table = match bond.lacp {
                Lacp::Off => Columns::new(&["Member", "state", "why"]),
                _ => Columns::new(&["Member", "state", "partner", "why"]),
            };
            for member in &bond.members {
                let partner = member
                    .partner
                    .as_ref()
                    .map_or("none".to_owned(), |partner| {
                        format!(
                            "{} key {} port {}",
                            partner.system, partner.key, partner.port
                        )
                    });
                let cells = [member.name.clone(), member.state.clone()].into_iter();
                table.row(
                    cells
                        .chain((bond.lacp != Lacp::Off).then_some(partner))
                        .chain([member.reason.clone()]),
                );
            }
            write!(out, "\n{table}")?;
        }
        Ok(())
    }
}
