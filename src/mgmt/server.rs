//! Answering one request on the control socket.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tracing::debug;

use super::capture::Captures;
use super::listener::{
    BadRequest, MOST_CLIENTS, REQUEST_BYTES, REQUEST_TIME, has_hung_up, read_request, send_line,
};
use super::protocol::{
    Binary, Bonds, Changed, ConfigFile, Entries, Events, Ports, Reply, Request, Vlans,
};
use super::reload::Reloader;
use crate::frame::Vlan;
use crate::switch::{Error, FdbFilter, Handle};

const FOLLOW_PERIOD: Duration = Duration::from_millis(20);

fn reply(client: &UnixStream, answer: Result<impl Serialize, Error>) -> io::Result<()> {
    send_line(
        client,
        &answer.map_or_else(|error| Reply::Error(error.to_string()), Reply::Result),
    )
}

fn refuse(client: &UnixStream, error: Error) -> io::Result<()> {
    reply(client, Err::<(), _>(error))
}

fn reply_with_bytes(mut client: &UnixStream, message: &[u8]) -> io::Result<()> {
    reply(
        client,
        Ok(Binary {
            bytes: message.len() as u64,
        }),
    )?;
    client.write_all(message)
}

pub(super) fn turn_away(client: &UnixStream) -> io::Result<()> {
    refuse(
        client,
        Error::new(format!(
            "the switch is serving {MOST_CLIENTS} clients, which is its limit; try again"
        )),
    )
}

fn parse(client: &UnixStream) -> Result<Request, Error> {
    let bytes =
        read_request(client, |bytes| bytes.contains(&b'\n')).map_err(|fault| match fault {
            BadRequest::TooLong => {
                Error::new(format!("a request has at most {REQUEST_BYTES} bytes"))
            }
            BadRequest::TooSlow => {
                Error::new(format!("no whole line came within {REQUEST_TIME:?}"))
            }
        })?;
    let line = bytes
        .split(|byte| *byte == b'\n')
        .next()
        .unwrap_or_default();
    serde_json::from_slice(line).map_err(|error| {
        Error::new(format!(
            r#"not a request: {error}; send a line like {{"command": "stats"}}"#
        ))
    })
}

fn filter(port: &Option<String>, vlan: Option<Vlan>) -> FdbFilter<'_> {
    FdbFilter {
        port: port.as_deref(),
        vlan: vlan.map(Vlan::id),
    }
}

pub(super) struct Server {
    switch: Handle,
    reloader: Arc<Reloader>,
    captures: Captures,
}

impl Server {
    pub(super) fn new(switch: Handle, reloader: Arc<Reloader>) -> Server {
        Server {
            switch,
            reloader,
            captures: Captures::default(),
        }
    }

    pub(super) fn serve(&self, client: &UnixStream) -> io::Result<()> {
        let request = match parse(client) {
            Ok(request) => request,
            Err(error) => return refuse(client, error),
        };
        debug!("control request: {request:?}");
        let switch = &self.switch;
        let one_changed = |()| Changed { changed: 1 };
        match request {
            Request::Stats {} => reply(client, Ok(switch.summary())),
            Request::Ports {} => reply(
                client,
                Ok(Ports {
                    ports: switch.ports(),
                    warnings: Vec::new(),
                }),
            ),
            Request::Mdb {} => reply(client, Ok(switch.groups())),
            Request::Stp {} => reply(client, Ok(switch.tree())),
            Request::Lacp {} => reply(
                client,
                Ok(Bonds {
                    bonds: switch.bonds(),
                }),
            ),
            Request::Vlans {} => reply(
                client,
                Ok(Vlans {
                    ports: switch.vlans(),
                }),
            ),
            Request::Config {} => reply(
                client,
                Ok(ConfigFile {
                    toml: switch.config_in_force(),
                }),
            ),
            Request::Events { follow } => self.send_events(client, follow),
            Request::Sketch(parameters) => match switch.fdb_sketch().sketch_message(parameters) {
                Ok(message) => reply_with_bytes(client, &message),
                Err(error) => refuse(client, Error::new(error)),
            },
            Request::Keys {} => reply_with_bytes(client, &switch.fdb_sketch().keys_message()),
            Request::Reload {} => reply(client, self.reloader.reload()),
            Request::Fdb {
                port,
                vlan,
                address,
            } => reply(
                client,
                switch
                    .entries_of(address.map(|address| address.0), filter(&port, vlan))
                    .map(|entries| Entries { entries }),
            ),
            Request::Neighbours { port, vlan } => {
                reply(client, switch.neighbours(filter(&port, vlan)))
            }
            Request::FdbAdd {
                address,
                port,
                vlan,
            } => reply(
                client,
                switch
                    .add_entry(address, vlan.map(Vlan::id), &port)
                    .map(one_changed),
            ),
            Request::FdbDel {
                address,
                vlan,
                port,
            } => reply(
                client,
                switch
                    .remove_entry_of(address, filter(&port, vlan))
                    .map(one_changed),
            ),
            Request::FdbFlush {
                port,
                vlan,
                with_static,
            } => reply(
                client,
                switch
                    .flush_entries(filter(&port, vlan), with_static)
                    .map(|changed| Changed { changed }),
            ),
            Request::PortAdd {
                interface,
                name,
                keys,
            } => reply(client, self.add_port(&interface, name.as_deref(), &keys)),
            Request::PortDel { port } => reply(client, switch.remove_port(&port).map(one_changed)),
            Request::Capture { port, direction } => {
                match self.captures.start(switch, &port, direction) {
                    Ok(capture) => reply(client, Ok(serde_json::json!({})))
                        .and_then(|()| capture.stream(client)),
                    Err(error) => refuse(client, error),
                }
            }
        }
    }

    fn add_port(&self, spec: &str, name: Option<&str>, keys: &[String]) -> Result<Ports, Error> {
        let changes = self.switch.add_port_with_keys(spec, name, keys)?;
        let mut ports = self.switch.ports();
        ports.retain(|port| changes.added.contains(&port.name));
        Ok(Ports {
            ports,
            warnings: changes.warnings,
        })
    }

    fn send_events(&self, client: &UnixStream, follow: bool) -> io::Result<()> {
        let Some(history) = self.switch.history() else {
            return refuse(
                client,
                Error::new("this switch keeps no history; start it with --state DIR"),
            );
        };
        let (events, _, mut after) = history.events_after(0);
        reply(client, Ok(Events { events, missed: 0 }))?;
        // A reader may pause for as long as it likes, and misses events meanwhile.
        client.set_write_timeout(None)?;
        let mut is_running = follow;
        while is_running && !has_hung_up(client) {
            std::thread::sleep(FOLLOW_PERIOD);
            is_running = !self.switch.has_stopped();
            let (events, missed, next) = history.events_after(after);
            if std::mem::replace(&mut after, next) != next {
                send_line(client, &Events { events, missed })?;
            }
        }
        Ok(())
    }
}
