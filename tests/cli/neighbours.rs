//! Neighbour suppression in a replay: tshark's view of the answers, and the history of IP addresses.

use serde_json::Value;

use crate::frames::{
    BROADCAST, CUSTOMER_TAG, Frame, arp_request, frame, neighbour_discovery, station, tagged,
};
use crate::pcap::{Packet, SECOND, encode};
use crate::support::{Folder, needs_program, number};

const REPLAY: &str = "guira replay in?.pcap --set bridge.neighbour_suppression=true --json";

/// Each frame comes with its second and its port.
fn write_ports(folder: &Folder, frames: &[(u64, usize, Frame)]) {
    for port in 0..3 {
        let own = frames.iter().filter(|(_, from, _)| *from == port);
        let packets: Vec<_> = own
            .map(|(second, _, data)| Packet::whole(second * SECOND, data.clone()))
            .collect();
        folder.write(&format!("in{port}.pcap"), encode(&packets));
    }
}

#[test]
fn tshark_finds_the_answers_sound_and_tagged_as_their_port_tags() {
    if !needs_program("tshark") {
        return;
    }
    for (keys, asked_in, answered_in) in [
        ("", Some(10), "10"),
        ("--set port.p0.access=10", None, ""),
        (
            "--set port.p0.native=10 --set port.p0.native_tagged=true",
            None,
            "10",
        ),
        ("--set 'port.p0.translate={100=10}'", Some(100), "100"),
    ] {
        let (folder, [asker, owner]) = (Folder::new(), [1, 2].map(station));
        let own = |frame: Frame| {
            asked_in.map_or(frame.clone(), |vlan| tagged(&frame, CUSTOMER_TAG, vlan))
        };
        write_ports(
            &folder,
            &[
                (
                    1,
                    1,
                    tagged(
                        &arp_request(owner, [192, 0, 2, 2], [192, 0, 2, 2]),
                        CUSTOMER_TAG,
                        10,
                    ),
                ),
                (
                    2,
                    1,
                    tagged(&neighbour_discovery(owner, 2, None), CUSTOMER_TAG, 10),
                ),
                (
                    3,
                    0,
                    own(arp_request(asker, [192, 0, 2, 1], [192, 0, 2, 2])),
                ),
                (4, 0, own(neighbour_discovery(asker, 1, Some(2)))),
                // Nobody has claimed the address in this VLAN.
                (
                    5,
                    2,
                    tagged(
                        &arp_request(station(3), [192, 0, 2, 3], [192, 0, 2, 2]),
                        CUSTOMER_TAG,
                        11,
                    ),
                ),
            ],
        );
        let summary = folder.run(&format!("{REPLAY} {keys} --out out")).json();
        assert_eq!(
            ["/dropped/suppressed", "/flooded"].map(|count| number(&summary, count)),
            [2, 3]
        );
        let fields = "vlan.id eth.src arp.opcode arp.src.proto_ipv4 arp.dst.proto_ipv4 ipv6.dst icmpv6.checksum.status icmpv6.nd.na.flag icmpv6.nd.na.target_address icmpv6.opt.linkaddr _ws.expert";
        let answers = folder.run(&format!("tshark -r out/p0.pcap -Y 'eth.dst == 02:00:00:00:00:01' -T fields -E separator=, -e {}", fields.replace(' ', " -e "))).ok().out;
        let start = format!("{answered_in},02:00:00:00:00:02");
        assert_eq!(
            answers,
            format!(
                "{start},2,192.0.2.2,192.0.2.1,,,,,,\n{start},,,,2001:db8::1,1,0xe0000000,2001:db8::2,02:00:00:00:00:02,\n"
            )
        );
    }
}

/// Each event of an address as its second, kind, station and port.
fn timeline(folder: &Folder, arguments: &str) -> Vec<String> {
    let found = folder
        .run(&format!("guira history {arguments} --json"))
        .json();
    let line = |event: &Value| {
        let [kind, address, port] =
            ["event", "address", "port"].map(|key| event[key].as_str().unwrap());
        format!("{} {kind} {} {port}", event["time"], &address[15..])
    };
    found["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

#[test]
fn the_history_of_an_ip_address_follows_its_stations_and_their_moves() {
    let folder = Folder::new();
    let announce = |host| arp_request(station(host), [198, 18, 0, 7], [198, 18, 0, 7]);
    let speak = |host| frame(station(host), BROADCAST, 0, 60);
    write_ports(
        &folder,
        &[
            (10, 0, announce(1)),
            (20, 1, speak(1)),
            (30, 2, announce(2)),
            (35, 2, neighbour_discovery(station(2), 7, None)),
            (40, 0, speak(1)),
            (1000, 0, speak(2)),
        ],
    );
    folder.run(&format!("{REPLAY} --state state")).ok();
    let all = [
        "10.0 learned 01 p0",
        "20.0 moved 01 p1",
        "30.0 moved 02 p2",
        "330.0 aged 02 p2",
    ];
    assert_eq!(timeline(&folder, "198.18.0.7 --state state"), all);
    assert_eq!(
        timeline(&folder, "198.18.0.7 --state state --port p1"),
        all[1..2]
    );
    assert_eq!(
        timeline(&folder, "2001:db8::7 --state state"),
        ["35.0 learned 02 p2", "335.0 aged 02 p2"]
    );
    assert_eq!(
        timeline(&folder, "02:00:00:00:00:01 --state state").len(),
        4
    );
    assert_eq!(
        folder.run("guira history --state state --json").json()["stations"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert!(
        folder
            .run("guira history 198.18.0.8 --state state")
            .ok()
            .out
            .contains("neighbour_suppression")
    );
    folder
        .run("guira history 198.18.0 --state state")
        .fails(2, &["192.0.2.7"]);
}

#[test]
fn a_folder_of_format_1_keeps_every_event_when_format_2_is_added_to_it() {
    let folder = Folder::new();
    folder
        .run("cp -r $PROJECT/tests/formats/state-1 state")
        .ok();
    let events = || {
        let stations = folder.run("guira history --state state --json").json();
        let of_station =
            |station: &Value| timeline(&folder, &format!("{} --state state", station["address"]));
        stations["stations"]
            .as_array()
            .unwrap()
            .iter()
            .take(20)
            .flat_map(of_station)
            .collect::<Vec<_>>()
    };
    let before = events();
    write_ports(
        &folder,
        &[(
            4_000_000_000,
            0,
            arp_request([0xfe; 6], [198, 18, 0, 7], [198, 18, 0, 7]),
        )],
    );
    folder
        .run(&format!(
            "{REPLAY} --state state --set state.history_age=never"
        ))
        .ok();
    assert_eq!(folder.read("state/history/manifest")[8], 2);
    assert_eq!(timeline(&folder, "198.18.0.7 --state state").len(), 1);
    let after = events();
    assert!(
        !before.is_empty() && before.iter().all(|event| after.contains(event)),
        "{before:?} {after:?}"
    );
}

#[test]
fn a_stored_folder_of_format_2_opens_with_its_ip_addresses_and_endpoints() {
    let folder = Folder::new();
    let found = folder
        .run("guira history 198.18.0.7 --state $PROJECT/tests/formats/state-2 --json")
        .json();
    let place = |event: &Value| {
        ["address", "remote"]
            .map(|key| event[key].as_str().unwrap())
            .join(" ")
    };
    let places: Vec<_> = found["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(place)
        .collect();
    assert_eq!(
        places,
        [
            "02:00:00:00:00:01 127.0.0.2",
            "02:00:00:00:00:01 127.0.0.3",
            "02:00:00:00:00:02 127.0.0.2"
        ]
    );
    let compared = folder
        .run("cp -r $PROJECT/tests/formats/state-2 a; guira diff a a --json")
        .json();
    assert_eq!(number(&compared, "/entries_a"), 2);
}
