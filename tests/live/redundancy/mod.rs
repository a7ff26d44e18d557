//! Spanning tree and bonds, with Open vSwitch and Linux as neighbours and tshark as a reader.

mod bonds;
mod operation;
mod tree;

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use serde_json::Value;

use crate::harness::frames::{BROADCAST, Frame, Mac, frame};
use crate::harness::{Driver, Host, Lab, Offload, Switch, Wire, wait_until};
use crate::pcap::{Packet, encode};

/// Long enough for a second copy of a frame to arrive.
const MOMENT: Duration = Duration::from_millis(100);

/// A namespace for one switch, with a host of this number.
fn node(number: u8) -> (Lab, Host) {
    let lab = Lab::new(&[]).unwrap();
    let host = lab.host_numbered(number, Driver::Auto);
    (lab, host)
}

fn cable((one, near): (&Lab, &str), (other, far): (&Lab, &str)) {
    one.sh(&format!(
        "ip link add {near} up type veth peer name {far} netns {}",
        other.name
    ));
    other.sh(&format!("ip link set {far} up"));
    wait_until("a carrier", || {
        one.link(near)["operstate"] == "UP" && other.link(far)["operstate"] == "UP"
    });
}

fn run<'a>(lab: &'a Lab, toml: &str, options: &str) -> Switch<'a> {
    lab.folder.write("c.toml", toml);
    lab.launch(&format!("guira run --config c.toml {options}"))
}

/// The row with this name in a list.
#[track_caller]
fn row(list: &Value, name: &str) -> Value {
    let mut rows = list.as_array().unwrap().iter();
    rows.find(|row| row["name"] == name)
        .unwrap_or_else(|| panic!("no {name} in {list}"))
        .clone()
}

/// A port's role and state in spanning tree, such as `root forwarding`.
fn role(switch: &Switch<'_>, port: &str) -> String {
    let port = row(&switch.ask("show stp")["ports"], port);
    ["role", "state"]
        .map(|key| port[key].as_str().unwrap())
        .join(" ")
}

/// The names of the first bond's members that carry traffic.
fn in_use(switch: &Switch<'_>) -> Vec<String> {
    let bonds = switch.ask("show lacp");
    let members = bonds["bonds"][0]["members"].as_array().unwrap().iter();
    members
        .filter(|member| member["distributing"] == true)
        .map(|member| member["name"].as_str().unwrap().to_owned())
        .collect()
}

/// The frames that arrive until none has for a moment.
fn arrivals(wire: &Wire) -> Vec<Frame> {
    std::iter::from_fn(|| Some(wire.receive_within(MOMENT)?.0))
        .take(10_000)
        .collect()
}

/// Each host's broadcast reaches every other host once, and does not come back.
#[track_caller]
fn assert_broadcasts_arrive_once(hosts: &[&Host]) {
    static SERIAL: AtomicU32 = AtomicU32::new(0);
    let wires: Vec<_> = hosts.iter().map(|host| host.wire()).collect();
    for (from, sender) in hosts.iter().zip(&wires) {
        // A neighbour's datapath can lag behind what its protocol shows.
        wait_until("a broadcast to reach every host", || {
            let probe = frame(
                from.mac,
                BROADCAST,
                SERIAL.fetch_add(1, Ordering::Relaxed),
                60,
            );
            let _ = sender.try_send(&probe, Offload::default());
            let copies = wires
                .iter()
                .map(|wire| arrivals(wire).iter().filter(|got| **got == probe).count());
            let wanted = hosts.iter().map(|host| usize::from(host.mac != from.mac));
            let pairs: Vec<_> = copies.zip(wanted).collect();
            assert!(
                pairs.iter().all(|(copies, wanted)| copies <= wanted),
                "{pairs:?}"
            );
            pairs.iter().all(|(copies, wanted)| copies == wanted)
        });
    }
}

/// Writes the BPDUs, LACPDUs and markers among `frames` to `control.pcap`, and has tshark find nothing wrong in them.
/// Returns tshark's `fields` of each, with its line from `replay --trace`.
#[track_caller]
fn decode(lab: &Lab, frames: Vec<Frame>, fields: &[&str]) -> Vec<(Vec<String>, String)> {
    let control = frames
        .into_iter()
        .filter(|frame| frame[..5] == [1, 0x80, 0xc2, 0, 0]);
    let packets: Vec<_> = control.map(|frame| Packet::whole(0, frame)).collect();
    lab.folder.write("control.pcap", encode(&packets));
    let flawed = "_ws.malformed || _ws.expert.severity >= warning || !(stp || lacp || marker)";
    assert_eq!(
        lab.sh(&format!("tshark -r control.pcap -V -Y '{flawed}'")),
        ""
    );
    let theirs = lab.sh(&format!(
        "tshark -r control.pcap -T fields -e {}",
        fields.join(" -e ")
    ));
    let ours = lab.sh("guira replay control.pcap --trace");
    assert_eq!(theirs.lines().count(), packets.len());
    let split = |line: &str| line.split('\t').map(str::to_owned).collect();
    theirs
        .lines()
        .map(split)
        .zip(ours.lines().map(str::to_owned))
        .collect()
}

/// A UDP packet of one of many flows.
fn flow(from: Mac, to: Mac, number: u16) -> Frame {
    let (link, mut frame) = (etherparse::PacketBuilder::ethernet2(from, to), Vec::new());
    let ip = link.ipv4([198, 18, 0, from[5]], [198, 18, 0, to[5]], 9);
    ip.udp(10_000 + number, 9)
        .write(&mut frame, &[0; 18])
        .unwrap();
    frame
}
