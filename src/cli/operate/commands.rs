//! `guira show`, `fdb`, `port` and `reload`: one request each, and its answer.

use clap::Subcommand;
use tracing::warn;

use super::control::Control;
use super::events;
use crate::cli::output::{Output, Result};
use crate::frame::{Mac, Vlan};
use crate::mgmt::protocol::{Bonds, Changed, Entries, Ports, Request};
use crate::port::with_absolute_paths;
use crate::protocol::TreeStatus;
use crate::report::listing::{GroupList, NeighbourList, PortList, StationList};
use crate::report::redundancy::{BondList, TreeList};
use crate::report::summary::Screen;
use crate::report::units::count;
use crate::switch::{Neighbours, PortChanges, Summary};
use crate::telemetry::groups::Groups;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments<T: Subcommand> {
    #[command(subcommand)]
    command: T,
    #[command(flatten)]
    control: Control,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Filter {
    /// Only this port's entries
    #[arg(long)]
    port: Option<String>,
    /// Only this VLAN's entries
    #[arg(long, value_parser = parse_vlan)]
    vlan: Option<Vlan>,
}

#[derive(clap::Args)]
pub(in crate::cli) struct Station {
    /// The station's Ethernet address
    #[arg(value_name = "MAC")]
    address: Mac,
    /// Its VLAN [default: to add, that of the port's untagged frames; else 0]
    #[arg(long, value_parser = parse_vlan)]
    vlan: Option<Vlan>,
}

fn parse_vlan(text: &str) -> std::result::Result<Vlan, String> {
    text.parse::<u16>()
        .map_err(|_| "a VLAN is a number from 0 to 4095".to_owned())?
        .try_into()
}

#[derive(Subcommand)]
pub(in crate::cli) enum Show {
    /// The summary so far
    Stats,
    /// Each port's interface, driver, state and counters
    Ports,
    /// The stations in the table
    Fdb(Filter),
    /// The multicast groups, the router ports and how well each mask rejects
    Mdb,
    /// The IP addresses that neighbour suppression knows, each with its station
    #[command(alias = "neighbors")]
    Neighbours(Filter),
    /// The spanning tree's root, and each port's role and state with the reason
    Stp,
    /// Each bond's members, with their partners and the reason for their state
    #[command(visible_alias = "bonds")]
    Lacp,
    /// The latest stations learned, moved and aged; needs a switch with --state
    Events {
        /// Go on printing them as they happen; with --json, one document each
        #[arg(long, short)]
        follow: bool,
    },
}

#[derive(Subcommand)]
pub(in crate::cli) enum Fdb {
    /// Add a static entry, replacing any other for the station
    Add {
        #[command(flatten)]
        station: Station,
        /// The port that the station is on
        port: String,
    },
    /// Remove a station's entry, static or learned
    Del(Station),
    /// Remove learned entries
    Flush {
        #[command(flatten)]
        filter: Filter,
        /// Remove static and sticky entries too
        #[arg(long = "static")]
        with_static: bool,
    },
}

#[derive(Subcommand)]
pub(in crate::cli) enum Port {
    /// Add a port
    Add {
        /// Its interface, spelled as for `guira run`
        #[arg(value_name = "IFACE")]
        interface: String,
        /// The port's name [default: the interface's]
        #[arg(long)]
        name: Option<String>,
    },
    /// Remove a port and its entries
    Del {
        /// The port's name
        port: String,
    },
}

pub(in crate::cli) fn show(arguments: Arguments<Show>, output: Output) -> Result {
    let client = arguments.control.client();
    match arguments.command {
        Show::Stats => {
            let summary: Summary = client.ask(&Request::Stats {})?;
            output.result(&summary, Screen(&summary))
        }
        Show::Ports => print_ports(&client.ask(&Request::Ports {})?, output),
        Show::Events { follow } => events::show(&client, follow, output),
        Show::Mdb => {
            let groups: Groups = client.ask(&Request::Mdb {})?;
            output.listing(&groups, GroupList(&groups))
        }
        Show::Neighbours(Filter { port, vlan }) => {
            let neighbours: Neighbours = client.ask(&Request::Neighbours { port, vlan })?;
            output.listing(&neighbours, NeighbourList(&neighbours))
        }
        Show::Stp => {
            let tree: TreeStatus = client.ask(&Request::Stp {})?;
            output.listing(&tree, TreeList(&tree))
        }
        Show::Lacp => {
            let bonds: Bonds = client.ask(&Request::Lacp {})?;
            output.listing(&bonds, BondList(&bonds.bonds))
        }
        Show::Fdb(Filter { port, vlan }) => {
            let entries: Entries = client.ask(&Request::Fdb { port, vlan })?;
            output.listing(&entries, StationList(&entries))
        }
    }
}

pub(in crate::cli) fn fdb(arguments: Arguments<Fdb>, output: Output) -> Result {
    let (request, verb) = match arguments.command {
        Fdb::Add {
            station: Station { address, vlan },
            port,
        } => (
            Request::FdbAdd {
                address,
                port,
                vlan,
            },
            "Added",
        ),
        Fdb::Del(Station { address, vlan }) => (Request::FdbDel { address, vlan }, "Removed"),
        Fdb::Flush {
            filter: Filter { port, vlan },
            with_static,
        } => (
            Request::FdbFlush {
                port,
                vlan,
                with_static,
            },
            "Removed",
        ),
    };
    let answer: Changed = arguments.control.client().ask(&request)?;
    let noun = if answer.changed == 1 {
        "entry"
    } else {
        "entries"
    };
    output.result(
        &answer,
        format!("{verb} {} {noun}\n", count(answer.changed)),
    )
}

pub(in crate::cli) fn port(arguments: Arguments<Port>, output: Output) -> Result {
    let client = arguments.control.client();
    match arguments.command {
        Port::Add { interface, name } => {
            let interface = with_absolute_paths(&interface);
            print_ports(&client.ask(&Request::PortAdd { interface, name })?, output)
        }
        Port::Del { port } => {
            let text = format!("Removed {port}\n");
            output.result(&client.ask::<Changed>(&Request::PortDel { port })?, text)
        }
    }
}

pub(in crate::cli) fn reload(control: &Control, output: Output) -> Result {
    let reloaded: PortChanges = control.client().ask(&Request::Reload {})?;
    for warning in &reloaded.warnings {
        warn!("{warning}");
    }
    output.result(&reloaded, format!("Reloaded: {reloaded}\n"))
}

fn print_ports(ports: &Ports, output: Output) -> Result {
    for warning in &ports.warnings {
        warn!("{warning}");
    }
    output.result(ports, PortList(&ports.ports))
}
