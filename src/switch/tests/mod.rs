//! Plans, and whole switches on ports in memory. None of it needs root.

mod lifecycle;
mod plans;
mod redundancy;
mod traffic;

use std::time::{Duration, Instant};

use super::device::{MemoryDevice, MemoryLink};
use super::*;
use crate::frame::Mac;

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(20);

fn config(toml: &str) -> Config {
    Config::from_toml(&format!("{toml}\n[table]\nslots = 4096")).unwrap()
}

/// A switch with a port in memory for each of `names`.
fn start<const N: usize>(toml: &str, names: [&str; N]) -> (Switch, [MemoryLink; N]) {
    let mut builder = Some(Switch::builder(config(toml)).workers(2));
    let links = names.map(|name| {
        let (device, link) = MemoryDevice::pair().unwrap();
        builder = builder.take().map(|builder| builder.device(name, device));
        link
    });
    (builder.unwrap().start().unwrap(), links)
}

fn station(number: u64) -> Mac {
    Mac::from_bits(0x0200_0000_0000 + number)
}

fn frame(from: u64, to: Mac) -> Vec<u8> {
    [&to.octets()[..], &station(from).octets(), &[0x88, 0xb5]].concat()
}

#[track_caller]
fn assert_passes(from: &MemoryLink, to: &MemoryLink, frame: &[u8]) {
    assert!(from.send(frame));
    assert_eq!(to.recv_timeout(PATIENCE).as_deref(), Some(frame));
}

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn status(switch: &Handle, name: &str) -> PortStatus {
    switch
        .ports()
        .into_iter()
        .find(|port| port.name == name)
        .unwrap()
}

/// The last octet and the port of each entry.
fn entries(switch: &Handle) -> Vec<String> {
    let entries = switch.entries(FdbFilter::default()).unwrap();
    entries
        .iter()
        .map(|entry| format!("{} {}", entry.address.octets()[5], entry.port))
        .collect()
}
