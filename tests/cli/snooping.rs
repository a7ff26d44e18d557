//! Snooping with tshark as the judge: of other people's reports, and of Guira's queries.

use std::collections::BTreeMap;

use crate::frames::{Membership, igmp, igmp_message, station};
use crate::pcap::{EVERYONE, Packet, SECOND, encode, packet};
use crate::public_captures::manifest;
use crate::support::{Folder, needs_program};

/// The seconds left to each group on each port, from tshark's fields and the RFCs' timers.
fn implied(fields: &str) -> BTreeMap<(String, String), f64> {
    let (mut senders, mut ends, mut silent, mut now) =
        (Vec::new(), BTreeMap::new(), BTreeMap::new(), 0f64);
    for line in fields.lines() {
        let [
            time,
            source,
            igmp,
            icmp,
            kinds @ ..,
            v4_counts,
            v6_counts,
            v4,
            v6,
            v6_records,
        ] = &line.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("{line}")
        };
        now = now.max(time.parse().unwrap());
        if *source == "00:00:00:00:00:00" {
            continue;
        }
        if !senders.contains(source) {
            senders.push(*source);
        }
        let port = format!(
            "p{}",
            senders.iter().position(|sender| sender == source).unwrap()
        );
        let (kinds, counts, groups) = (
            kinds.concat(),
            [*v4_counts, v6_counts].concat(),
            [*v4, v6, v6_records].concat(),
        );
        for (record, group) in groups.split_terminator(',').enumerate() {
            let [kind, count] =
                [&kinds, &counts].map(|list| list.split(',').nth(record).unwrap_or(""));
            let key = (group.to_owned(), port.clone());
            if *igmp == "0x12" {
                silent.insert(key.clone(), now + 260.0);
            }
            match ([*igmp, icmp].concat().as_str(), kind, count) {
                ("0x17" | "132", ..) | ("0x22" | "143", "1" | "3", "0")
                    if silent.get(&key).is_none_or(|end| *end <= now) =>
                {
                    ends.entry(key)
                        .and_modify(|end: &mut f64| *end = end.min(now + 2.0));
                }
                ("0x12" | "0x16" | "131", ..) | ("0x22" | "143", "2" | "4", _) => {
                    _ = ends.insert(key, now + 260.0)
                }
                ("0x22" | "143", "1" | "3" | "5", _) if count != "0" => {
                    _ = ends.insert(key, now + 260.0)
                }
                _ => {}
            }
        }
    }
    ends.into_iter()
        .map(|(key, end)| (key, end - now))
        .filter(|(_, left)| *left > 0.0)
        .collect()
}

#[test]
fn the_public_captures_give_the_memberships_that_tshark_s_decoding_implies() {
    let Some(captures) = manifest().filter(|_| needs_program("tshark")) else {
        return;
    };
    let names = "frame.time_relative eth.src igmp.type icmpv6.type igmp.record_type icmpv6.mldr.mar.record_type igmp.num_src icmpv6.mldr.mar.nb_sources igmp.maddr icmpv6.mld.multicast_address icmpv6.mldr.mar.multicast_address";
    let (folder, mut compared) = (Folder::new(), 0);
    for path in captures
        .iter()
        .map(|capture| &capture.path)
        .filter(|path| path.contains("/igmp-") || path.contains("mld"))
    {
        let fields = folder
            .run(&format!(
                "tshark -r '{path}' -T fields -e {}",
                names.replace(' ', " -e ")
            ))
            .ok()
            .out;
        // Part-way too, since most memberships have ended or been renewed by the end.
        for frames in [1, 2, 3].map(|thirds| fields.lines().count() * thirds / 3) {
            let script = format!(
                "editcap -r '{path}' part.pcapng 1-{frames}; guira replay part.pcapng --ports 32 --json"
            );
            let summary = folder.run(&script).json();
            let expected = implied(
                &fields
                    .split_inclusive('\n')
                    .take(frames)
                    .collect::<String>(),
            );
            let found = summary["mdb"]["groups"].as_array().unwrap();
            assert_eq!(
                found.len(),
                expected.len(),
                "{path} {frames}: {found:?} {expected:?}"
            );
            for member in found {
                let [group, port] =
                    ["group", "port"].map(|field| member[field].as_str().unwrap().to_owned());
                assert!(
                    (expected[&(group, port)] - member["expires"].as_f64().unwrap()).abs() < 1e-5,
                    "{path}: {member}"
                );
                compared += 1;
            }
        }
    }
    assert!(compared > 50, "{compared}");
}

#[test]
fn the_querier_s_frames_are_sound_in_each_vlan() {
    if !needs_program("tshark") {
        return;
    }
    let folder = Folder::new();
    folder.write(
        "in.pcap",
        encode(
            &(0..=200)
                .map(|second| packet(second * SECOND, 1, EVERYONE))
                .collect::<Vec<_>>(),
        ),
    );
    let fields = "frame.time_epoch vlan.id ip.checksum.status igmp.checksum.status igmp.version igmp.max_resp icmpv6.checksum.status icmpv6.mld.maximum_response_code _ws.expert".replace(' ', " -e ");
    let script = format!(
        "guira replay in.pcap --ports 2 --set multicast.querier=true --set port.p1.trunk=7 --set port.p1.native=9 -o . >&2
        tshark -r p1.pcap -o ip.check_checksum:true -Y 'igmp.type == 0x11 || icmpv6.type == 130' -T fields -E separator=, -e {fields}"
    );
    let seen = folder.run(&script).ok().out;
    let round = |second| {
        ["7", ""].map(|vlan| format!("{second}.000000000,{vlan},1,1,3,100,,,\n{second}.000000000,{vlan},,,,,1,10000,\n")).concat()
    };
    // Each goes out with the first batch that finds it due.
    assert!(
        seen.starts_with(&round(0)) && seen.lines().count() == 12,
        "{seen}"
    );
}

#[test]
fn a_query_about_one_source_is_sound_and_has_the_querier_s_address() {
    if !needs_program("tshark") {
        return;
    }
    let folder = Folder::new();
    let record = |kind| {
        [
            [0x22, 0, 0, 0],
            [0, 0, 0, 1],
            [kind, 0, 0, 1],
            [232, 1, 1, 1],
            [192, 0, 2, 7],
        ]
        .concat()
    };
    let reports = [5, 6].map(|kind| {
        Packet::whole(
            u64::from(kind) * SECOND,
            igmp_message(station(1), [224, 0, 0, 22], &record(kind)),
        )
    });
    folder.write("in.pcap", encode(&reports));
    let fields =
        "ip.src ip.dst igmp.checksum.status igmp.qqic igmp.saddr _ws.expert".replace(' ', " -e ");
    let ran = folder.run(&format!(
        "guira replay in.pcap --ports 2 --set multicast.querier=true --set multicast.querier_address=192.0.2.254 --mdb -o . >&2
        tshark -r p0.pcap -Y igmp -T fields -E separator=, -e {fields}"
    )).ok();
    assert_eq!(
        ran.out,
        "192.0.2.254,224.0.0.1,1,125,,\n192.0.2.254,232.1.1.1,1,125,192.0.2.7,\n"
    );
    assert!(ran.err.contains("232.1.1.1 from 192.0.2.7"), "{}", ran.err);
}

#[test]
fn the_summary_and_the_trace_say_why_a_report_was_ignored() {
    let (folder, mut report) = (Folder::new(), igmp(station(1), Membership::Join, 1));
    report[40] ^= 1;
    folder.write("in.pcap", encode(&[Packet::whole(0, report)]));
    let out = folder.run("guira replay in.pcap --trace").ok().out;
    for phrase in [
        "ignored: its checksum is wrong",
        "1 IGMP or MLD message ignored as malformed: checksum 1",
    ] {
        assert!(out.contains(phrase), "{out}");
    }
}
