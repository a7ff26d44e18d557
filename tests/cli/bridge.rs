//! VLANs, mirrors and the log, in replay.

use crate::pcap::{EVERYONE, Packet, SECOND, decode, encode, packet};
use crate::support::{Folder, number};

fn tagged(packet: &Packet, tag: [u8; 4]) -> Packet {
    let mut packet = packet.clone();
    packet.data.splice(12..12, tag);
    packet.wire_len += 4;
    packet
}

const TEN: [u8; 4] = [0x81, 0, 0, 10];
const REPLAY: &str = "guira replay 0.pcap 1.pcap 2.pcap --config c.toml --out out --json";
const PORTS: &str = "[[port]]\nname = 'a'\naccess = 10\n[[port]]\nname = 'b'\ntrunk = [10, '20-29']\n[[port]]\nname = 'c'\naccess = 20\n";

fn folder(config: &str, inputs: [&[Packet]; 3]) -> Folder {
    let folder = Folder::new();
    folder.write("c.toml", format!("{PORTS}{config}"));
    (0..3).for_each(|port| folder.write(&format!("{port}.pcap"), encode(inputs[port])));
    folder
}

#[test]
fn tags_are_added_and_removed_with_priority_and_wire_length_kept() {
    let cut = Packet {
        wire_len: 1514,
        ..packet(1, 1, EVERYONE)
    };
    let urgent = packet(2, 1, EVERYONE);
    let hidden = tagged(
        &tagged(&packet(3, 1, EVERYONE), [0x81, 0, 0, 20]),
        [0x81, 0, 0, 0],
    );
    let reply = packet(4, 2, 1);
    let folder = folder(
        "",
        [
            &[cut.clone(), tagged(&urgent, [0x81, 0, 0xb0, 0]), hidden],
            &[tagged(&reply, TEN), packet(5, 2, 1)],
            &[],
        ],
    );
    assert_eq!(number(&folder.run(REPLAY).json(), "/dropped/vlan"), 2);
    let left = |port| decode(&folder.read(&format!("out/{port}.pcap")));
    assert_eq!(
        ["a", "b", "c"].map(left),
        [
            vec![reply],
            vec![tagged(&cut, TEN), tagged(&urgent, [0x81, 0, 0xb0, 10])],
            vec![]
        ]
    );
}

#[test]
fn a_static_entry_is_in_its_port_s_untagged_vlan_or_one_that_it_carries() {
    let entry = "[[static]]\naddress = '02:00:00:00:00:09'\nport = 'a'\n";
    let inputs: [&[Packet]; 3] = [&[], &[tagged(&packet(1, 2, 9), TEN)], &[]];
    assert_eq!(
        number(&folder(entry, inputs).run(REPLAY).json(), "/forwarded"),
        1
    );
    folder(&format!("{entry}vlan = 20"), inputs)
        .run(REPLAY)
        .fails(1, &["c.toml:10:", "a does not carry VLAN 20"]);
}

#[test]
fn a_mirror_takes_each_chosen_frame_once() {
    let (ask, answer, aside, refused) = (
        packet(1, 1, EVERYONE),
        packet(2, 2, 1),
        packet(3, 3, EVERYONE),
        packet(4, 2, 1),
    );
    let (answer_in, aside_out) = (tagged(&answer, TEN), tagged(&aside, [0x81, 0, 0, 20]));
    for (choice, expected) in [
        ("", vec![&ask, &answer_in, &aside, &refused]),
        ("ports = ['a']", vec![&ask, &answer]),
        (
            "ports = ['a', 'b']",
            vec![&ask, &answer_in, &aside_out, &refused],
        ),
        (
            "ports = ['b']\ndirection = 'in'",
            vec![&answer_in, &refused],
        ),
        (
            "ports = ['b']\ndirection = 'out'\nvlans = [20]",
            vec![&aside_out],
        ),
        ("vlans = [10]", vec![&ask, &answer_in]),
    ] {
        let config =
            format!("[[mirror]]\nto = 'p3'\n{choice}\n[[mirror]]\nfile = 'seen.pcap'\n{choice}");
        let folder = folder(
            &config,
            [
                std::slice::from_ref(&ask),
                &[answer_in.clone(), refused.clone()],
                std::slice::from_ref(&aside),
            ],
        );
        // The second run finds the first one's file.
        for _ in 0..2 {
            folder.run(REPLAY).ok();
            for file in ["out/p3.pcap", "seen.pcap"] {
                assert_eq!(
                    decode(&folder.read(file)).iter().collect::<Vec<_>>(),
                    expected,
                    "{choice} {file}"
                );
            }
        }
    }
}

#[test]
fn a_mirror_replaces_no_file_but_its_own() {
    for (file, cause) in [
        ("0.pcap", "this replay uses"),
        ("./out/a.pcap", "this replay uses"),
        ("notes.txt", "not a capture"),
    ] {
        let folder = folder(
            &format!("[[mirror]]\nfile = '{file}'"),
            [&[packet(1, 1, 2)], &[], &[]],
        );
        folder.write("notes.txt", "mine");
        folder.run(REPLAY).fails(1, &[file, cause]);
        assert_eq!(
            (
                folder.read("notes.txt"),
                decode(&folder.read("0.pcap")).len()
            ),
            (b"mine".to_vec(), 1)
        );
    }
}

#[test]
fn contradictions_are_refused_with_their_place() {
    for (config, phrases) in [
        ("trunk = [5]", ["c.toml:8:", "`access` and `trunk`"]),
        (
            "[[port]]\nname = 'd'\ntrunk = ['9-3']",
            ["c.toml:12:", "100-199"],
        ),
        (
            "[[port]]\nname = 'd'\nnative = 4095",
            ["c.toml:12:", "1 to 4094"],
        ),
        ("[[mirror]]\nports = ['a']", ["c.toml:10:", "one target"]),
        (
            "[[mirror]]\nports = ['a']\nto = 'a'",
            ["c.toml:12:", "to itself"],
        ),
        (
            "[multicast]\nsnooping = false\nquerier = true",
            ["c.toml:12:", "needs `snooping`"],
        ),
    ] {
        folder(config, [&[]; 3])
            .run("guira check c.toml")
            .fails(1, &phrases);
    }
}

#[test]
fn a_loop_is_logged_once_with_both_ports() {
    let [left, right] = [0, 1].map(|side| {
        (0..5000)
            .map(|n| packet(n * SECOND + side, 7, EVERYONE))
            .collect::<Vec<_>>()
    });
    let right: Vec<_> = right.iter().map(|packet| tagged(packet, TEN)).collect();
    let log = folder("", [&left, &right, &[]]).run(REPLAY).ok().err;
    assert_eq!(
        log.matches("02:00:00:00:00:07 in VLAN 10 is flapping between a and b")
            .count(),
        1,
        "{log}"
    );
}

#[test]
fn a_replay_that_cannot_start_keeps_the_last_one_s_mirror_file() {
    let folder = Folder::new();
    folder.write("in.pcap", encode(&[packet(0, 1, 2)]));
    folder.write("c.toml", "[[mirror]]\nfile = 'seen.pcap'");
    folder.run("guira replay in.pcap --config c.toml").ok();
    let seen = folder.read("seen.pcap");
    assert_eq!(decode(&seen).len(), 1);
    folder
        .run("mkdir -p out/p1.pcap; guira replay in.pcap --config c.toml --out out")
        .fails(1, &["p1.pcap"]);
    assert_eq!(folder.read("seen.pcap"), seen);
}

#[test]
fn a_worker_that_runs_ahead_does_not_reopen_another_s_blocked_port() {
    let frames = |from| (0..20_000).map(move |n| packet(n * 10_000_000, from, 9));
    let mut guarded: Vec<_> = frames(1).collect();
    for bpdu in guarded.iter_mut().step_by(100) {
        bpdu.data[..6].copy_from_slice(&[0x01, 0x80, 0xc2, 0, 0, 0]);
    }
    let folder = Folder::new();
    folder.write("a.pcap", encode(&guarded));
    folder.write("b.pcap", encode(&frames(2).collect::<Vec<_>>()));
    let keys = "--set port.p0.bpdu_guard=true --set bridge.guard_time=2s";
    let summary = folder
        .run(&format!(
            "guira replay a.pcap b.pcap --workers 2 --json {keys}"
        ))
        .json();
    assert_eq!(number(&summary, "/dropped/bpdu_guard"), 20_000);
    assert_eq!(number(&summary, "/ports/1/tx"), 0);
}

#[test]
fn a_replay_runs_spanning_tree_on_the_captures_clock_and_takes_a_bond_for_one_port() {
    let control = |time, destination, rest: &[u8]| {
        Packet::whole(
            time,
            [&[1, 0x80, 0xc2, 0, 0, destination, 2, 0, 0, 0, 0, 9], rest].concat(),
        )
    };
    // A designated port of the bridge 0000.020000000009 proposes itself as the root.
    let id = [0, 0, 2, 0, 0, 0, 0, 9];
    let proposal = [
        &[0, 39, 0x42, 0x42, 3, 0, 0, 2, 2, 0x0e][..],
        &id,
        &[0; 4],
        &id,
        &[0x80, 1, 0, 0, 20, 0, 2, 0, 15, 0, 0],
    ]
    .concat();
    let folder = Folder::new();
    let ports = "port = [{ name = 'host' }, { name = 'uplink', members = ['eth0', 'eth1'] }]";
    folder.write("c.toml", format!("stp.enabled = true\n{ports}"));
    folder.write(
        "0.pcap",
        encode(&[packet(SECOND, 1, EVERYONE), packet(5 * SECOND, 1, EVERYONE)]),
    );
    let flawed = [
        control(3 * SECOND, 0, &proposal[..30]),
        control(3 * SECOND, 2, &[0x88, 9, 1, 1, 1, 19]),
    ];
    folder.write(
        "1.pcap",
        encode(&[&[control(2 * SECOND, 0, &proposal)][..], &flawed].concat()),
    );
    let trace = folder
        .run("guira replay 0.pcap 1.pcap --config c.toml --out out --trace")
        .ok()
        .out;
    let verdicts: Vec<_> = trace
        .lines()
        .take(5)
        .map(|line| line.split_once(": ").unwrap().1)
        .collect();
    assert_eq!(
        verdicts,
        [
            "drop (stp_blocked)",
            "drop (control); RSTP designated port 8001 of 0000.020000000009, root 0000.020000000009 at cost 0, proposal",
            "drop (malformed_control); not a valid BPDU: it is too short",
            "drop (reserved), source learned; not a valid LACPDU or marker: its actor or partner has a wrong type or length",
            "flood to uplink (broadcast), source learned",
        ]
    );
    let answer = decode(&folder.read("out/uplink.pcap"))
        .into_iter()
        .find(|packet| packet.time == 2 * SECOND);
    // Its flags say that a root port agrees, and forwards.
    assert_eq!(answer.unwrap().data[21] & 0x7e, 0x78);
    assert!(!folder.path("out/eth0.pcap").exists());
}
