//! `guira show`, `fdb`, `port` and `reload`: one request each, and its answer.

use clap::Subcommand;
use tracing::warn;

use super::control::Control;
use super::events;
use crate::cli::output::{Failure, Output, Result};
use crate::frame::{Mac, Vlan};
use crate::mgmt::client::Client;
use crate::mgmt::protocol::{Address, Bonds, Changed, ConfigFile, Entries, Ports, Request, Vlans};
use crate::port::with_absolute_paths;
use crate::protocol::TreeStatus;
use crate::report::listing::{GroupList, NeighbourList, PortList, StationList};
use crate::report::redundancy::{BondList, TreeList};
use crate::report::summary::Screen;
use crate::report::units::count;
use crate::report::vlans::VlanList;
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
    /// Its VLAN [default: to add, that of the port's untagged frames; to remove, the one that it is in]
    #[arg(long, value_parser = parse_vlan)]
    vlan: Option<Vlan>,
}

fn parse_vlan(text: &str) -> std::result::Result<Vlan, String> {
    let id = text.parse().ok().filter(|id| *id < 4095);
    id.map(Vlan::from_tci)
        .ok_or_else(|| "a VLAN is a number from 0 to 4094".to_owned())
}

impl Filter {
    /// Takes up `dev PORT` and `vlan N`, as `bridge fdb` spells them, and drops its words that change nothing here.
    /// Returns the one other word that there may be.
    fn read_words(&mut self, words: Vec<String>) -> Result<Option<String>> {
        let (mut words, mut other) = (words.into_iter().peekable(), None);
        while let Some(word) = words.next() {
            let value = words.next_if(|_| ["dev", "brport", "vlan", "br"].contains(&word.as_str()));
            match (word.as_str(), value) {
                ("vlan", Some(id)) => self.vlan = Some(parse_vlan(&id).map_err(Failure::usage)?),
                ("br", Some(_)) => {}
                (_, Some(name)) => self.port = Some(name),
                ("master" | "self" | "static", _) if self.port.is_some() => {}
                _ if other.is_some() => return Err(unexpected(&word)),
                _ => other = Some(word),
            }
        }
        Ok(other)
    }
}

fn unexpected(word: &str) -> Failure {
    Failure::usage(format!(
        "{word:?} is not understood here; `guira help fdb` has the forms"
    ))
}

impl Station {
    /// The address, with the port and the VLAN that `words` or `--vlan` give.
    fn located(self, words: Vec<String>) -> Result<(Mac, Filter)> {
        let mut filter = Filter {
            port: None,
            vlan: self.vlan,
        };
        match filter.read_words(words)? {
            Some(word) if filter.port.is_some() => return Err(unexpected(&word)),
            word => filter.port = filter.port.or(word),
        }
        Ok((self.address, filter))
    }
}

#[derive(clap::Args)]
pub(in crate::cli) struct Search {
    /// Only this station's entries. `dev PORT` and `vlan N` are understood too, as by `bridge fdb`
    #[arg(value_name = "MAC")]
    words: Vec<String>,
    #[command(flatten)]
    filter: Filter,
}

impl Search {
    fn show(mut self, client: &Client, output: Output) -> Result {
        let address = self
            .filter
            .read_words(self.words)?
            .map(|word| word.parse().map(Address));
        let (address, Filter { port, vlan }) =
            (address.transpose().map_err(Failure::usage)?, self.filter);
        let entries: Entries = client.ask(&Request::Fdb {
            port,
            vlan,
            address,
        })?;
        output.listing(&entries, StationList(&entries))
    }
}

#[derive(Subcommand)]
pub(in crate::cli) enum Show {
    /// The summary so far
    Stats,
    /// Each port's interface, driver, state and counters
    Ports,
    /// The stations in the table
    Fdb(Search),
    /// Each port's VLANs
    #[command(alias = "vlan")]
    Vlans,
    /// The configuration in force, as a file
    Config,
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
        #[arg(required = true)]
        port: Vec<String>,
    },
    /// Remove a station's entry, static or learned
    Del {
        #[command(flatten)]
        station: Station,
        /// Only if the station is on this port
        port: Vec<String>,
    },
    /// The same as `guira show fdb`
    #[command(alias = "list")]
    Show(Search),
    /// Remove learned entries
    Flush {
        #[command(flatten)]
        filter: Filter,
        #[arg(hide = true)]
        words: Vec<String>,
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
        /// Any keys of a `[[port]]`, such as access=10. With `members` or `vxlan`, IFACE is just the port's name
        #[arg(value_name = "KEY=VALUE")]
        keys: Vec<String>,
        /// The same, as other commands take it; may be repeated
        #[arg(long, value_name = "KEY=VALUE")]
        set: Vec<String>,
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
        Show::Fdb(search) => search.show(&client, output),
        Show::Vlans => {
            let vlans: Vlans = client.ask(&Request::Vlans {})?;
            output.listing(&vlans, VlanList(&vlans.ports))
        }
        Show::Config => {
            let file: ConfigFile = client.ask(&Request::Config {})?;
            output.listing(&file, &file.toml)
        }
    }
}

pub(in crate::cli) fn fdb(arguments: Arguments<Fdb>, output: Output) -> Result {
    let (request, verb) = match arguments.command {
        Fdb::Add { station, port } => {
            let (address, Filter { port, vlan }) = station.located(port)?;
            let port = port.ok_or_else(|| Failure::usage("name the station's port"))?;
            (
                Request::FdbAdd {
                    address,
                    port,
                    vlan,
                },
                "Added",
            )
        }
        Fdb::Del { station, port } => {
            let (address, Filter { port, vlan }) = station.located(port)?;
            (
                Request::FdbDel {
                    address,
                    vlan,
                    port,
                },
                "Removed",
            )
        }
        Fdb::Show(search) => return search.show(&arguments.control.client(), output),
        Fdb::Flush {
            mut filter,
            words,
            with_static,
        } => {
            if let Some(word) = filter.read_words(words)? {
                return Err(unexpected(&word));
            }
            let Filter { port, vlan } = filter;
            (
                Request::FdbFlush {
                    port,
                    vlan,
                    with_static,
                },
                "Removed",
            )
        }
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
        Port::Add {
            interface,
            keys,
            set,
            name,
        } => {
            let (interface, mut keys) = (with_absolute_paths(&interface), [keys, set].concat());
            let name = name.or_else(|| {
                let position = keys.iter().position(|key| key.starts_with("name="))?;
                Some(
                    keys.remove(position)["name=".len()..]
                        .trim_matches('"')
                        .to_owned(),
                )
            });
            print_ports(
                &client.ask(&Request::PortAdd {
                    interface,
                    name,
                    keys,
                })?,
                output,
            )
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
