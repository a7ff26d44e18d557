//! Prints the events and stations of the history.

use std::fmt::{self, Display, Formatter};
use std::net::IpAddr;
use std::time::{Duration, UNIX_EPOCH};

use crate::bridge::ChangeKind;
use crate::frame::Nanos;
use crate::history::{Event, Station};

/// The headings of [`EventList`], whose rows have a fixed width so that they can be streamed.
pub(crate) const EVENT_HEADINGS: &str =
    "Time (UTC)                address            event    VLAN  port\n";

fn date(time: Nanos) -> impl Display {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_nanos(time))
}

fn name(kind: ChangeKind) -> &'static str {
    ["learned", "moved", "aged", "flushed"][kind as usize]
}

/// `word` and the address behind a space, if there is one.
fn suffix(word: &str, address: Option<IpAddr>) -> String {
    address
        .map(|address| format!(" {word} {address}"))
        .unwrap_or_default()
}

pub(crate) struct EventList<'a>(pub(crate) &'a [Event]);

impl Display for EventList<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        for Event {
            address,
            time,
            event,
            port,
            vlan,
            new,
            ip,
            remote,
        } in self.0
        {
            writeln!(
                out,
                "{}  {address}  {:<7}  {:>4}  {port}{}{}{}",
                date(*time),
                name(*event),
                vlan.id(),
                suffix("at", *remote),
                suffix(" for", *ip),
                if *new { "  (new)" } else { "" }
            )?;
        }
        Ok(())
    }
}

pub(crate) struct StationHistory<'a>(pub(crate) &'a [Station]);

impl Display for StationHistory<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            out,
            "{:<17}  {:<24}  {:<24}  event    VLAN  port",
            "Address", "first (UTC)", "latest"
        )?;
        for Station {
            address,
            first,
            time,
            event,
            port,
            vlan,
            remote,
            ..
        } in self.0
        {
            writeln!(
                out,
                "{address}  {}  {}  {:<7}  {:>4}  {port}{}",
                date(*first),
                date(*time),
                name(*event),
                vlan.id(),
                suffix("at", *remote)
            )?;
        }
        Ok(())
    }
}
