//! Ports whose link is another program: vhost-user, memif, `stream` and `dgram`.

mod guests;
mod hostile;
mod operations;
mod testpmd;
mod vhost;

use crate::harness::frames::{CUSTOMER_TAG, Frame, Mac, frame, tagged};
use crate::harness::{Lab, Switch};

/// Frames of 60 bytes to `longest`, with the lengths around each buffer size. Every third is tagged.
fn assorted(from: Mac, to: Mac, longest: usize) -> Vec<Frame> {
    let edges = [64, 128, 1000, 1514, 1524, 2036, 2048, 4096];
    let lengths = (edges.iter().flat_map(|edge| edge - 4..=edge + 4))
        .chain((61..longest).step_by(181))
        .chain([longest; 3])
        .filter(|len| *len <= longest);
    let make = |(serial, len): (u32, usize)| match serial % 3 {
        2 => tagged(&frame(from, to, serial, len - 4), CUSTOMER_TAG, 7),
        _ => frame(from, to, serial, len),
    };
    (0..).zip(lengths).map(make).collect()
}

/// Starts a switch whose `[[port]]` tables have these keys.
fn launch<'a>(lab: &'a Lab, ports: &[&str]) -> Switch<'a> {
    let tables: Vec<_> = ports.iter().map(|keys| format!("{{ {keys} }}")).collect();
    lab.folder
        .write("c.toml", format!("port = [{}]", tables.join(", ")));
    lab.launch("guira run --config c.toml")
}

#[track_caller]
fn await_up(switch: &Switch<'_>, ports: &[&str]) {
    for port in ports {
        switch.await_port(port, "/state", "up");
    }
}
