//! What `replay` makes of good input.

use std::collections::HashMap;

use crate::pcap::{EVERYONE, Packet, SECOND, decode, encode, encode_by_interface, packet};
use crate::support::{Folder, assert_adds_up, number, per_port};

fn outputs(folder: &Folder, name: &str, ports: usize) -> Vec<Vec<Packet>> {
    (0..ports)
        .map(|port| decode(&folder.read(&format!("{name}/p{port}.pcap"))))
        .collect()
}

/// What a learning bridge sends out of each port when stations are dealt in order of appearance.
fn dealt_and_bridged(input: &[Packet], ports: usize) -> Vec<Vec<Packet>> {
    let (mut stations, mut expected) = (HashMap::new(), vec![Vec::new(); ports]);
    for packet in input {
        let next = stations.len() % ports;
        let ingress = *stations.entry(&packet.data[6..12]).or_insert(next);
        let known = stations.get(&packet.data[..6]);
        for port in
            (0..ports).filter(|port| *port != ingress && known.is_none_or(|known| known == port))
        {
            expected[port].push(packet.clone());
        }
    }
    expected
}

#[test]
fn a_dealt_capture_leaves_as_from_a_plain_bridge_on_every_vector_path() {
    let folder = Folder::new();
    folder.run("guira gen --hosts 700 --frames 6000 --sizes 64-300 --addresses random --churn 0.05 --multicast 0.02 --broadcast 0.01 --out in.pcap").ok();
    let input = decode(&folder.read("in.pcap"));
    for (path, ports) in [("portable", 4), ("auto", 4), ("auto", 3), ("auto", 300)] {
        let summary = folder
            .run(&format!(
                "GUIRA_SIMD={path} guira replay in.pcap --ports {ports} --out out --json"
            ))
            .json();
        let expected = dealt_and_bridged(&input, ports);
        assert!(
            outputs(&folder, "out", ports) == expected,
            "{path}, {ports} ports"
        );
        assert_eq!(
            per_port(&summary, "tx"),
            expected
                .iter()
                .map(|sent| sent.len() as u64)
                .collect::<Vec<_>>()
        );
        assert!(path == "auto" || summary["simd"] == path);
        assert_adds_up(&summary);
    }
}

#[test]
fn files_are_merged_by_time_with_ties_to_the_lower_port() {
    let folder = Folder::new();
    let [a, b, c, d] =
        [(5, 1), (5, 2), (6, 2), (7, 1)].map(|(time, from)| packet(time, from, EVERYONE));
    let cut_short = Packet {
        wire_len: 1514,
        ..d
    };
    folder.write("a.pcap", encode(&[a.clone(), cut_short.clone()]));
    folder.write("b.pcap", encode(&[b.clone(), c.clone()]));
    folder.write("c.pcap", encode(&[]));
    folder
        .run("guira replay a.pcap b.pcap c.pcap --out out")
        .ok();
    assert_eq!(
        outputs(&folder, "out", 3),
        [
            vec![b.clone(), c.clone()],
            vec![a.clone(), cut_short.clone()],
            vec![a, b, c, cut_short]
        ]
    );
}

#[test]
fn a_capture_that_stays_on_one_port_is_explained() {
    let folder = Folder::new();
    folder.write(
        "both.pcap",
        encode(&[packet(0, 1, 2), packet(1, 2, 1), packet(2, 1, 2)]),
    );
    folder.write("none.pcap", encode(&[]));
    let screen = folder.run("guira replay both.pcap none.pcap").ok().out;
    assert!(
        screen.contains("66.7% of the frames were dropped as same_port")
            && screen.contains("one file alone"),
        "{screen}"
    );
    let dealt = folder.run("guira replay both.pcap --json").json();
    assert_eq!(
        (number(&dealt, "/forwarded"), number(&dealt, "/flooded")),
        (2, 1)
    );
}

#[test]
fn the_clock_never_goes_back_and_a_jump_of_years_ages_everything() {
    let folder = Folder::new();
    let (start, later) = (1_000_000 * SECOND, 2_000_000_000 * SECOND);
    let packets = [
        packet(start, 1, EVERYONE),
        packet(0, 2, 1),
        packet(start + 299 * SECOND, 1, 2),
        packet(later, 1, 2),
        packet(start, 2, 1),
    ];
    folder.write("in.pcap", encode(&packets));
    let summary = folder.run("guira replay in.pcap --out out --json").json();
    assert_eq!(
        ["/forwarded", "/flooded", "/fdb/aged", "/fdb/entries"].map(|at| number(&summary, at)),
        [3, 2, 2, 2]
    );
    assert_eq!(
        outputs(&folder, "out", 1)[0],
        [packets[1].clone(), packets[4].clone()]
    );
}

#[test]
fn a_file_that_ends_inside_a_record_is_switched_up_to_there() {
    let folder = Folder::new();
    folder.write(
        "cut.pcap",
        &encode(&[packet(0, 1, 2), packet(1, 2, 1)])[..24 + 76 + 20],
    );
    for options in ["", "--workers 2", "--loop 3"] {
        let ran = folder.run(&format!("guira replay cut.pcap --json {options}"));
        assert_eq!(
            ran.err
                .matches("cut.pcap: the file ends inside the record at byte 100")
                .count(),
            1,
            "{}",
            ran.err
        );
        assert_eq!(
            number(&ran.json(), "/frames"),
            if options == "--loop 3" { 3 } else { 1 }
        );
    }
}

#[test]
fn a_loop_keeps_the_table_and_lets_time_run_on_even_from_a_pipe() {
    let folder = Folder::new();
    folder.write("in.pcap", encode(&[packet(100, 1, 2), packet(110, 2, 1)]));
    let summary = folder
        .run("gzip < in.pcap | guira replay - --loop 3 --ports 2 --out out --json")
        .json();
    assert_eq!(
        ["/frames", "/flooded", "/fdb/learned"].map(|at| number(&summary, at)),
        [6, 1, 2]
    );
    assert_eq!(
        outputs(&folder, "out", 2)[1],
        [100, 120, 140].map(|time| packet(time, 1, 2))
    );
}

#[test]
fn an_input_too_large_to_keep_is_read_again_for_each_pass() {
    let folder = Folder::new();
    folder
        .run("guira gen --frames 30000 --sizes 9216 --out big.pcap")
        .ok();
    let summary = folder.run("guira replay big.pcap --loop 2 --json").json();
    assert_eq!(
        ["/frames", "/fdb/learned"].map(|at| number(&summary, at)),
        [60_000, 100]
    );
    folder
        .run("guira replay - --loop 2 < big.pcap")
        .fails(1, &["cannot be looped", "save it to a file"]);
}

#[test]
fn interfaces_become_ports_even_when_declared_late() {
    let folder = Folder::new();
    let mut packets = vec![(1, packet(0, 1, 2)); 3000];
    packets.push((2, packet(1000, 2, 1)));
    folder.write("in.pcapng", encode_by_interface(&packets));
    for script in [
        "guira replay in.pcapng",
        "guira replay - --ports 3 < in.pcapng",
    ] {
        let summary = folder
            .run(&format!("{script} --split interface --json"))
            .json();
        assert_eq!(
            (per_port(&summary, "rx"), per_port(&summary, "tx")),
            (vec![0, 3000, 1], vec![3000, 1, 3000])
        );
    }
    folder
        .run("guira replay - --split interface < in.pcapng")
        .fails(1, &["interface 2", "--ports 3"]);
}

#[test]
fn several_workers_keep_each_ingress_port_in_order_and_lose_nothing() {
    let folder = Folder::new();
    folder
        .run("guira gen --hosts 300 --frames 60000 --broadcast 0.05 -o a.pcap -o b.pcap -o c.pcap")
        .ok();
    let inputs = ["a.pcap", "b.pcap", "c.pcap"].map(|name| decode(&folder.read(name)));
    let homes: HashMap<&[u8], usize> = (0..3)
        .flat_map(|port| {
            inputs[port]
                .iter()
                .map(move |packet| (&packet.data[6..12], port))
        })
        .collect();
    for workers in [2, 3, 5] {
        let summary = folder
            .run(&format!(
                "guira replay a.pcap b.pcap c.pcap --workers {workers} --out out --json"
            ))
            .json();
        assert_adds_up(&summary);
        assert_eq!(
            ["/frames", "/workers", "/fdb/entries"].map(|at| number(&summary, at)),
            [60_000, workers, 300]
        );
        for (egress, sent) in outputs(&folder, "out", 3).iter().enumerate() {
            for (ingress, input) in inputs.iter().enumerate() {
                // Which frames are flooded depends on timing; those addressed to the port do not.
                let owed = |packet: &&Packet| {
                    ingress != egress
                        && homes
                            .get(&packet.data[..6])
                            .is_none_or(|home| *home == egress)
                };
                let through: Vec<_> = sent
                    .iter()
                    .filter(|packet| homes[&packet.data[6..12]] == ingress)
                    .collect();
                assert!(
                    through.is_sorted_by(|a, b| a.time < b.time)
                        && (ingress != egress || through.is_empty())
                );
                assert!(
                    through
                        .into_iter()
                        .filter(owed)
                        .eq(input.iter().filter(owed)),
                    "{workers} workers, {ingress} to {egress}"
                );
            }
        }
    }
}

#[test]
fn the_trace_gives_each_verdict_and_its_reason() {
    let folder = Folder::new();
    let runt = Packet {
        time: 3,
        wire_len: 5,
        data: vec![0; 5],
    };
    folder.write(
        "in.pcap",
        encode(&[packet(0, 1, 2), packet(SECOND, 2, 1), packet(2, 1, 1), runt]),
    );
    let trace = "\
1 0.000000000 p0 02:00:00:00:00:01 > 02:00:00:00:00:02 vlan 0 len 60: flood to p1,p2 (unknown_unicast), source learned
2 1.000000000 p1 02:00:00:00:00:02 > 02:00:00:00:00:01 vlan 0 len 60: forward to p0 (known_unicast), source learned
3 0.000000002 p0 02:00:00:00:00:01 > 02:00:00:00:00:01 vlan 0 len 60: drop (same_port)
4 0.000000003 p0 len 5: drop (runt)
";
    assert!(
        folder
            .run("guira replay in.pcap --ports 3 --trace")
            .ok()
            .out
            .starts_with(trace)
    );
    let with_json = folder.run("guira replay in.pcap --ports 3 --trace --json");
    assert_eq!(with_json.err, trace);
    assert_eq!(number(&with_json.json(), "/frames"), 4);
}

#[test]
fn configured_ports_name_the_files_and_filter_multicast() {
    let folder = Folder::new();
    let groups = |options: &str| {
        let summary = folder.run(&format!("guira replay $PROJECT/pcaps/multicast.pcap -c $PROJECT/configs/multicast.toml --out out --json {options}")).json();
        assert!(
            number(&summary, "/mask/rejected") > 0 && number(&summary, "/mask/false_accepts") > 0
        );
        let sent = decode(&folder.read("out/audio.pcap"));
        Vec::from_iter(
            sent.iter()
                .filter(|packet| packet.data[0] == 1)
                .map(|packet| packet.data[5])
                .collect::<std::collections::BTreeSet<u8>>(),
        )
    };
    assert_eq!(groups(""), [4, 5, 6]);
    assert!(groups("--set multicast.exact=false").len() > 3);
    let summary = folder
        .run("guira replay $PROJECT/pcaps/multicast.pcap --set port.p1.groups=[] --json")
        .json();
    assert_eq!(per_port(&summary, "rx").len(), 4);
}

#[test]
fn one_station_that_moves_between_workers_never_reaches_a_port_s_limit() {
    let folder = Folder::new();
    let frames: Vec<_> = (0..20_000).map(|time| packet(time, 1, 2)).collect();
    folder.write("one.pcap", encode(&frames));
    let limits: String = (0..4)
        .map(|port| format!(" --set port.p{port}.max_stations=8"))
        .collect();
    let inputs = "one.pcap one.pcap one.pcap one.pcap";
    let summary = folder
        .run(&format!(
            "guira replay {inputs} --loop 40 --workers 2 --json{limits}"
        ))
        .json();
    let counts = ["/frames", "/fdb/entries", "/fdb/limited"].map(|at| number(&summary, at));
    assert_eq!(counts, [3_200_000, 1, 0]);
}

#[test]
fn every_port_is_listed_and_more_are_advised_only_where_they_could_help() {
    let folder = Folder::new();
    let to_itself: Vec<_> = (0..10).map(|time| packet(time, 1, 1)).collect();
    folder.write("in.pcap", encode(&to_itself));
    let screen = folder.run("guira replay in.pcap --ports 64").ok().out;
    assert!(
        (0..64).all(|port| screen.contains(&format!("\np{port} "))),
        "{screen}"
    );
    assert!(
        screen.contains("their own senders") && !screen.contains("--ports"),
        "{screen}"
    );
}
