//! `guira history`, which reads a state folder and needs no running switch.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use serde::Serialize;
use tracing::error;

use super::output::{Failure, Output, Result};
use crate::frame::{Mac, Nanos};
use crate::history::{Event, Filter, Station, View};
use crate::report::history::{EVENT_HEADINGS, EventList, StationHistory};
use crate::sys::{clock, process};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The Ethernet or IP address whose events to print [default: list the stations]
    #[arg(value_name = "ADDRESS", value_parser = parse_address)]
    address: Option<Address>,
    /// The switch's state folder. The switch may be running
    #[arg(long, value_name = "DIR", env = "GUIRA_STATE", hide_env_values = true)]
    state: PathBuf,
    /// Only events on this port, or stations with one
    #[arg(long)]
    port: Option<String>,
    /// Only from then on: 2h for two hours ago, a date, a date and time in UTC, or seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<Nanos>,
    /// Only the first sight of an address
    #[arg(long)]
    new: bool,
}

#[derive(Clone, Copy)]
enum Address {
    Station(Mac),
    Ip(IpAddr),
}

fn parse_address(text: &str) -> std::result::Result<Address, String> {
    let as_ip = |_| text.trim().parse().map(Address::Ip);
    let parsed = text.parse().map(Address::Station).or_else(as_ip);
    parsed.map_err(|_| "write it like 02:00:00:00:00:01, 192.0.2.7 or 2001:db8::7".to_owned())
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Found<'a> {
    Events(&'a [Event]),
    Stations(&'a [Station]),
}

fn parse_time(text: &str) -> std::result::Result<Nanos, &'static str> {
    let text = text.trim();
    let date = |rest: &str| {
        humantime::parse_rfc3339_weak(&format!("{text}{rest}"))
            .ok()?
            .duration_since(UNIX_EPOCH)
            .ok()
    };
    let seconds = || std::time::Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let ago = || {
        crate::config::duration_with_units(text)
            .map(|time| std::time::Duration::from_nanos(clock::now()).saturating_sub(time))
    };
    let time = ["", ":00", " 00:00:00"]
        .into_iter()
        .find_map(date)
        .or_else(seconds)
        .or_else(ago);
    Ok(time
        .ok_or("write it like 2h, 2026-01-31, \"2026-01-31 08:00\" or 1769846400")?
        .as_nanos()
        .try_into()
        .unwrap_or(Nanos::MAX))
}

pub(super) fn run(arguments: Arguments, output: Output) -> Result {
    process::allow_many_files();
    let mut view = View::of_state(&arguments.state)?;
    let filter = Filter {
        port: arguments.port,
        since: arguments.since.unwrap_or(0),
        only_new: arguments.new,
    };
    if let Some(address) = arguments.address {
        let (events, subject) = match address {
            Address::Station(mac) => (view.timeline(mac, &filter), mac.to_string()),
            Address::Ip(ip) => (
                view.timeline_of_ip(ip, &filter),
                format!(
                    "{ip}; it has IP addresses only from while bridge.neighbour_suppression was on"
                ),
            ),
        };
        let text = if events.is_empty() {
            format!("The history has no such event of {subject}\n")
        } else {
            format!("{EVENT_HEADINGS}{}", EventList(&events))
        };
        output.listing(&Found::Events(&events), text)?;
    } else {
        let stations = view.stations(&filter);
        output.listing(&Found::Stations(&stations), StationHistory(&stations))?;
    }
    let last = view.damage.pop();
    for error in &view.damage {
        error!("{error}");
    }
    last.map_or(Ok(()), |error| Err(Failure::new(error)))
}
