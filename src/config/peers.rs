//! A port's `vhost`, `memif`, `stream` or `dgram` table.

use super::error::Fault;
use super::key::{Key, put, read_table};
use super::value::Value;
use crate::port::{Address, DgramSettings, MemifSettings, PortSpec, SocketSettings};

#[derive(Default)]
struct Written {
    address: Option<Address>,
    remote: Option<Address>,
    client: bool,
    group: Option<String>,
    id: u32,
    secret: String,
    queues: Option<usize>,
}

const PATH: Key<Written> = ("path", |w, v| {
    put(
        &mut w.address,
        Address::unix(v.text()?)
            .map(Some)
            .map_err(|error| v.fault(error)),
    )
});
const CLIENT: Key<Written> = ("client", |w, v| put(&mut w.client, v.boolean()));
const GROUP: Key<Written> = ("group", |w, v| put(&mut w.group, group(v).map(Some)));

#[rustfmt::skip]
const MEMIF: &[Key<Written>] = &[
    PATH, CLIENT, GROUP,
    ("id", |w, v| put(&mut w.id, v.integer(0..=u32::MAX))),
    ("secret", |w, v| put(&mut w.secret, v.text().map(str::to_owned))),
    ("queues", |w, v| put(&mut w.queues, v.integer(MemifSettings::QUEUES).map(Some))),
];

#[rustfmt::skip]
const STREAM: &[Key<Written>] = &[
    ("address", |w, v| put(&mut w.address, v.choice().map(Some))),
    CLIENT, GROUP,
];

#[rustfmt::skip]
const DGRAM: &[Key<Written>] = &[
    ("local", |w, v| put(&mut w.address, v.choice().map(Some))),
    ("remote", |w, v| put(&mut w.remote, v.choice().map(Some))),
    GROUP,
];

/// A name, or a number.
fn group(value: Value<'_>) -> Result<String, Fault> {
    value
        .as_integer::<u32>()
        .map_or_else(|| value.text().map(str::to_owned), |id| Ok(id.to_string()))
}

fn lacks(value: Value<'_>, key: &str, example: &str) -> Fault {
    value.fault(format!(
        "`{}` has no `{key}`; write it like {example}",
        value.key
    ))
}

/// The first of `keys` is the socket's address.
fn read(
    value: Value<'_>,
    keys: &[Key<Written>],
    example: &str,
) -> Result<(SocketSettings, Written), Fault> {
    let mut written = read_table(value, keys, example)?;
    let address = written
        .address
        .take()
        .ok_or_else(|| lacks(value, keys[0].0, example))?;
    let socket = SocketSettings::new(address, written.client, written.group.take());
    Ok((socket.map_err(|error| value.fault(error))?, written))
}

pub(super) fn vhost(value: Value<'_>) -> Result<PortSpec, Fault> {
    Ok(PortSpec::Vhost(
        read(
            value,
            &[PATH, CLIENT, GROUP],
            r#"{ path = "/run/guira/vm1.sock" }"#,
        )?
        .0,
    ))
}

pub(super) fn memif(value: Value<'_>) -> Result<PortSpec, Fault> {
    let (
        socket,
        Written {
            id, secret, queues, ..
        },
    ) = read(
        value,
        MEMIF,
        r#"{ path = "/run/guira/memif.sock", id = 1 }"#,
    )?;
    MemifSettings::new(socket, id, secret, queues)
        .map(PortSpec::Memif)
        .map_err(|error| value.fault(error))
}

pub(super) fn stream(value: Value<'_>) -> Result<PortSpec, Fault> {
    Ok(PortSpec::Stream(
        read(value, STREAM, r#"{ address = "127.0.0.1:5000" }"#)?.0,
    ))
}

pub(super) fn dgram(value: Value<'_>) -> Result<PortSpec, Fault> {
    const EXAMPLE: &str = r#"{ local = "127.0.0.1:5000", remote = "127.0.0.1:5001" }"#;
    let (local, written) = read(value, DGRAM, EXAMPLE)?;
    let remote = written
        .remote
        .ok_or_else(|| lacks(value, "remote", EXAMPLE))?;
    DgramSettings::new(local, remote)
        .map(PortSpec::Dgram)
        .map_err(|error| value.fault(error))
}
