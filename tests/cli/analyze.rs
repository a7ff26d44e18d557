//! `guira analyze` against a plain computation on what tshark reads.

use std::collections::HashMap;

use serde_json::Value;

use crate::pcap::{Packet, encode, packet};
use crate::public_captures::manifest;
use crate::support::{Folder, needs_program, number};

/// The hash as a string of ones and zeros.
fn hash(name: &str, address: &[u8]) -> String {
    let b: Vec<u64> = address.iter().map(|octet| u64::from(*octet)).collect();
    match name {
        "bits" => b.iter().map(|octet| format!("{octet:08b}")).collect(),
        "crc32" => format!("{:032b}", !crc32fast::hash(address)),
        "fletcher" => format!(
            "{:08b}{:08b}",
            b.iter().sum::<u64>() % 255,
            b.iter()
                .zip((1..=6).rev())
                .map(|(octet, times)| octet * times)
                .sum::<u64>()
                % 255
        ),
        "mod-checksum" => format!(
            "{:016b}",
            (256 * (4 * b[0] + 2 * b[2] + b[4]) + 4 * b[1] + 2 * b[3] + b[5]) % 65_535
        ),
        "xor-fold" => format!("{:08b}", b.iter().fold(0, |all, octet| all ^ octet)),
        other => panic!("{other}"),
    }
}

fn assert_near(found: &Value, expected: f64) {
    assert!(
        found
            .as_f64()
            .map_or(expected.is_nan(), |found| (found - expected).abs() < 1e-9),
        "{found} for {expected}"
    );
}

fn check(analysis: &Value, frames: &[Vec<u8>]) {
    let mut distinct = frames.to_vec();
    distinct.sort();
    distinct.dedup();
    assert_eq!(number(analysis, "/addresses"), distinct.len() as u64);
    assert_eq!(analysis["hashes"].as_array().unwrap().len(), 5);
    for found in analysis["hashes"].as_array().unwrap() {
        let [frames, distinct] = [frames, &distinct].map(|all| {
            all.iter()
                .map(|address| hash(found["name"].as_str().unwrap(), address))
                .collect::<Vec<_>>()
        });
        let width = frames[0].len();
        for (start, end) in (0..width)
            .flat_map(|start| (start + 1..=width.min(start + 8)).map(move |end| (start, end)))
        {
            let mut shares = HashMap::new();
            distinct.iter().for_each(|bits| {
                *shares.entry(&bits[start..end]).or_insert(0.0) += 1.0 / distinct.len() as f64
            });
            let saved: f64 = frames
                .iter()
                .map(|bits| -f64::log2(shares[&bits[start..end]]))
                .sum();
            assert_near(
                &found["information"][start][end - start - 1],
                saved / frames.len() as f64,
            );
        }
        let centred = |bit: usize| {
            let values: Vec<f64> = distinct
                .iter()
                .map(|bits| f64::from(bits.as_bytes()[bit] - b'0'))
                .collect();
            let mean = values.iter().sum::<f64>() / values.len() as f64;
            values.iter().map(|value| value - mean).collect::<Vec<_>>()
        };
        let bits: Vec<_> = (0..width).map(centred).collect();
        let dot = |a: usize, b: usize| {
            bits[a]
                .iter()
                .zip(&bits[b])
                .map(|(a, b)| a * b)
                .sum::<f64>()
        };
        for (a, b) in (0..width * width).map(|pair| (pair / width, pair % width)) {
            assert_near(
                &found["correlation"][a][b],
                dot(a, b) / (dot(a, a) * dot(b, b)).sqrt(),
            );
        }
    }
}

#[test]
fn a_public_capture_s_figures_equal_a_plain_computation() {
    let Some(captures) = manifest().filter(|_| needs_program("tshark")) else {
        return;
    };
    let (folder, path) = (
        Folder::new(),
        &captures
            .iter()
            .find(|capture| capture.path.ends_with("lan-vlan-trunk.pcap"))
            .unwrap()
            .path,
    );
    for (option, fields) in [
        ("", "-e eth.dst"),
        ("--field source", "-e eth.src"),
        ("--field both", "-e eth.dst -e eth.src"),
    ] {
        let listed = folder
            .run(&format!(
                "tshark -r '{path}' -T fields -E occurrence=f {fields}"
            ))
            .ok()
            .out;
        let octets = |address: &str| {
            address
                .split(':')
                .map(|octet| u8::from_str_radix(octet, 16).unwrap())
                .collect()
        };
        check(
            &folder
                .run(&format!("guira analyze '{path}' {option} --json"))
                .json(),
            &listed.split_whitespace().map(octets).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn the_octet_that_varies_is_named() {
    let folder = Folder::new();
    let varied = |n: u8| {
        let mut frame = packet(0, 1, n % 2);
        frame.data[3] = n;
        frame
    };
    folder.write(
        "in.pcap",
        encode(&(0..=255).map(varied).collect::<Vec<Packet>>()),
    );
    assert!(
        folder
            .run("guira analyze in.pcap")
            .ok()
            .out
            .replace('\n', " ")
            .contains("Octet 4 tells the most: 8.00 bits")
    );
}

#[test]
fn the_recommended_mask_rejects_in_the_switch_what_the_analysis_said() {
    let (folder, groups) = (Folder::new(), "239.1.0.1,239.1.0.2,239.1.0.9");
    folder.run("guira gen --hosts 50 --frames 20000 --multicast 0.5 --groups 900 -o in.pcap; guira gen --frames 0 -o none.pcap").ok();
    let analysis = folder
        .run(&format!(
            "guira analyze in.pcap --groups {groups} --rejection 90% --json"
        ))
        .json();
    folder.write(
        "c.toml",
        analysis["recommendation"]["config"].as_str().unwrap(),
    );
    let replay = folder
        .run(&format!(
            "guira replay in.pcap none.pcap -c c.toml --set port.p1.groups={groups} --json"
        ))
        .json();
    assert_eq!(number(&replay, "/mask/bits"), 32);
    let measured = replay["mdb"]["masks"][0]["measured_rejection"]
        .as_f64()
        .unwrap();
    assert_near(
        &analysis["masks"]["sizes"][4]["measured"]["crc32"],
        measured,
    );
    assert!((0.9..0.95).contains(&measured));
}

#[test]
fn too_few_addresses_are_said_to_be() {
    let folder = Folder::new();
    for frames in [
        vec![],
        vec![packet(0, 1, 2)],
        vec![packet(0, 1, 2), packet(0, 2, 1)],
    ] {
        folder.write("in.pcap", encode(&frames));
        let text = folder.run("guira analyze in.pcap").ok().out;
        assert!(
            text.contains("too few addresses to judge") && !text.contains("NaN"),
            "{text}"
        );
        assert_eq!(
            folder.run("guira analyze in.pcap --json").json()["enough_addresses"],
            false
        );
    }
}
