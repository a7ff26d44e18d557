//! `guira show events`.

use std::io::{self, BufRead, Write};

use tracing::{info, warn};

use crate::cli::output::{Output, Result};
use crate::mgmt::client::Client;
use crate::mgmt::protocol::{Events, Request};
use crate::report::history::{EVENT_HEADINGS, EventList};
use crate::report::text::escape_control;

/// `--follow` first shows this many past events, as `tail` does.
const CONTEXT: usize = 10;

pub(super) fn show(client: &Client, follow: bool, output: Output) -> Result {
    let (mut recent, stream): (Events, _) = client.open(&Request::Events { follow })?;
    if !follow {
        return output.listing(
            &recent,
            format!("{EVENT_HEADINGS}{}", EventList(&recent.events)),
        );
    }
    stream.get_ref().set_read_timeout(None)?;
    info!(label = "following", "Ctrl-C ends it");
    recent
        .events
        .drain(..recent.events.len().saturating_sub(CONTEXT));
    let later = stream
        .lines()
        .map_while(|line| serde_json::from_str(&line.ok()?).ok());
    for Events { events, missed } in std::iter::once(recent).chain(later) {
        if missed > 0 {
            warn!("{missed} events came too fast to be shown; `guira history` has them");
        }
        let text = if output.json {
            events
                .iter()
                .map(|event| Ok(serde_json::to_string(event)? + "\n"))
                .collect::<Result<_>>()?
        } else {
            escape_control(&EventList(&events).to_string())
        };
        // A reader that has had enough closes the pipe.
        if io::stdout().write_all(text.as_bytes()).is_err() {
            break;
        }
    }
    Ok(())
}
