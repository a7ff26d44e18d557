//! Answering one request on the control socket.

use std::io;
use std::os::unix::net::UnixStream;

use serde::Serialize;

use super::listener::{
    BadRequest, MOST_CLIENTS, REQUEST_BYTES, REQUEST_TIME, has_hung_up, read_request, send_line,
};
use super::protocol::{Binary, Changed, Events, Ports, Reply, Request};
use super::{Result, Switch, refused};

fn reply(client: &UnixStream, answer: Result<impl Serialize>) -> io::Result<()> {
    send_line(
        client,
        &answer.map_or_else(|error| Reply::Error(error.0), Reply::Result),
    )
}

pub(super) fn turn_away(client: &UnixStream) -> io::Result<()> {
    reply(
        client,
        Err::<(), _>(refused(format!(
            "the switch is serving {MOST_CLIENTS} clients, which is its limit; try again"
        ))),
    )
}

fn parse(client: &UnixStream) -> Result<Request> {
    let bytes =
        read_request(client, |bytes| bytes.contains(&b'\n')).map_err(|fault| match fault {
            BadRequest::TooLong => refused(format!("a request has at most {REQUEST_BYTES} bytes")),
            BadRequest::TooSlow => refused(format!("no whole line came within {REQUEST_TIME:?}")),
        })?;
    let line = bytes
        .split(|byte| *byte == b'\n')
        .next()
        .unwrap_or_default();
    serde_json::from_slice(line).map_err(|error| {
        refused(format!(
            r#"not a request: {error}; send a line like {{"command": "stats"}}"#
        ))
    })
}

fn events(switch: &Switch, client: &UnixStream, follow: bool) -> io::Result<()> {
    let Some(memory) = &switch.memory else {
        return reply(
            client,
            Err::<(), _>(refused(
                "this switch keeps no history; start it with --state DIR",
            )),
        );
    };
    let (events, _, mut after) = memory.events_after(0);
    reply(client, Ok(Events { events, missed: 0 }))?;
    // A reader may pause for as long as it likes, and misses events meanwhile.
    client.set_write_timeout(None)?;
    while follow && !has_hung_up(client) && !switch.state().closed {
        std::thread::sleep(std::time::Duration::from_millis(20));
        let (events, missed, next) = memory.events_after(after);
        if std::mem::replace(&mut after, next) != next {
            send_line(client, &Events { events, missed })?;
        }
    }
    Ok(())
}

fn binary(mut client: &UnixStream, message: Result<Vec<u8>>) -> io::Result<()> {
    match message {
        Ok(message) => reply(
            client,
            Ok(Binary {
                bytes: message.len() as u64,
            }),
        )
        .and_then(|()| io::Write::write_all(&mut client, &message)),
        Err(error) => reply(client, Err::<(), _>(error)),
    }
}

pub(super) fn serve(switch: &Switch, client: &UnixStream) -> io::Result<()> {
    let request = match parse(client) {
        Ok(request) => request,
        Err(error) => return reply(client, Err::<(), _>(error)),
    };
    match request {
        Request::Stats {} => reply(client, Ok(switch.summary())),
        Request::Ports {} => {
            let ports = switch.statuses(&mut switch.state());
            reply(
                client,
                Ok(Ports {
                    ports,
                    warnings: Vec::new(),
                }),
            )
        }
        Request::Mdb {} => reply(client, Ok(switch.groups())),
        Request::Events { follow } => events(switch, client, follow),
        Request::Sketch(parameters) => binary(client, switch.sketch_message(parameters)),
        Request::Keys {} => binary(client, Ok(switch.keys_message())),
        Request::Reload {} => reply(client, switch.reload()),
        Request::Fdb { port, vlan } => reply(client, switch.entries(port.as_deref(), vlan)),
        Request::FdbAdd {
            address,
            port,
            vlan,
        } => reply(client, switch.add_entry(address, vlan, &port)),
        Request::FdbDel { address, vlan } => reply(
            client,
            switch.remove_entry(address, vlan.unwrap_or_default()),
        ),
        Request::FdbFlush {
            port,
            vlan,
            with_static,
        } => reply(
            client,
            switch.flush_entries(port.as_deref(), vlan, with_static),
        ),
        Request::PortAdd { interface, name } => reply(client, switch.add_port(&interface, name)),
        Request::PortDel { port } => reply(
            client,
            switch.remove_port(&port).map(|()| Changed { changed: 1 }),
        ),
        Request::Capture { port, direction } => match switch.capture(&port, direction) {
            Ok(capture) => {
                reply(client, Ok(serde_json::json!({}))).and_then(|()| capture.stream(client))
            }
            Err(error) => reply(client, Err::<(), _>(error)),
        },
    }
}
