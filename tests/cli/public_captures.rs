//! Other people's captures, with tshark as the judge of input and output.
//!
//! They are not part of the project. `GUIRA_CAPTURES` names their folder, whose `MANIFEST.tsv`
//! lists each file's path, packets, Ethernet frames and link types.

use std::collections::HashSet;
use std::path::PathBuf;

use crate::pcap::decode;
use crate::support::{Folder, assert_adds_up, in_project, needs_program, number, per_port, skip};

/// The link types that `--as-ethernet` takes.
const CONVERTED: [&str; 9] = ["0", "12", "14", "101", "108", "113", "228", "229", "276"];

pub struct Capture {
    pub path: String,
    packets: u64,
    ethernet_frames: u64,
    link_type: String,
}

pub fn manifest() -> Option<Vec<Capture>> {
    let folder = std::env::var_os("GUIRA_CAPTURES")
        .map_or_else(|| in_project("../shared/captures"), PathBuf::from);
    let Ok(manifest) = std::fs::read_to_string(folder.join("MANIFEST.tsv")) else {
        assert!(
            std::env::var_os("CI").is_none(),
            "{} has no manifest",
            folder.display()
        );
        skip("the public captures");
        return None;
    };
    let capture = |line: &str| {
        let fields: Vec<&str> = line.split('\t').collect();
        let path = folder.join(fields[0]).display().to_string();
        Capture {
            path,
            packets: fields[1].parse().unwrap(),
            ethernet_frames: fields[2].parse().unwrap(),
            link_type: fields[5].to_owned(),
        }
    };
    Some(manifest.lines().skip(1).map(capture).collect::<Vec<_>>())
        .inspect(|captures| assert!(!captures.is_empty()))
}

#[test]
fn each_is_switched_whole_or_refused_by_its_link_type() {
    let Some(captures) = manifest() else { return };
    for Capture {
        path,
        packets,
        ethernet_frames,
        link_type,
    } in captures
    {
        for arguments in [
            format!("'{path}'"),
            format!("- --workers 2 < '{path}'"),
            format!("'{path}' --split interface"),
        ] {
            let ran = Folder::new().run(&format!("guira replay {arguments} --json"));
            if ethernet_frames == 0 && packets > 0 {
                let (name, number) = link_type.trim_end_matches(')').split_once(" (").unwrap();
                let message = ran
                    .fails(
                        1,
                        &[
                            number,
                            if CONVERTED.contains(&number) {
                                "--as-ethernet"
                            } else {
                                "tcpdump"
                            },
                        ],
                    )
                    .err
                    .to_lowercase();
                assert!(
                    name.to_lowercase()
                        .split(' ')
                        .all(|word| message.contains(word)),
                    "{message}"
                );
            } else {
                let summary = ran.json();
                assert_eq!(
                    (
                        number(&summary, "/frames"),
                        number(&summary, "/skipped/not_ethernet")
                    ),
                    (ethernet_frames, packets - ethernet_frames),
                    "{path}"
                );
                assert_adds_up(&summary);
            }
        }
    }
}

#[test]
fn tshark_reads_every_output_and_finds_only_the_input_s_frames_in_it() {
    let Some(captures) = manifest().filter(|_| needs_program("tshark")) else {
        return;
    };
    let folder = Folder::new();
    // Simple blocks carry no time, for which tshark prints nothing.
    let dissect = |path: &str| -> Vec<(String, String)> {
        let fields = "-e frame.time_epoch -e frame.len -e frame.cap_len -e frame.md5_hash";
        let lines = folder.run(&format!("tshark -n -r '{path}' -o frame.generate_md5_hash:TRUE --disable-protocol eth -T fields {fields}")).ok().out;
        lines
            .lines()
            .map(|line| {
                line.split_once('\t')
                    .map(|(time, rest)| (time.to_owned(), rest.to_owned()))
                    .unwrap()
            })
            .collect()
    };
    let check = |capture: &Capture, out: &str| {
        let summary = folder
            .run(&format!(
                "guira replay '{}' --out {out} --json",
                capture.path
            ))
            .json();
        let sent = per_port(&summary, "tx");
        assert!((0..4).all(
            |port| decode(&folder.read(&format!("{out}/p{port}.pcap"))).len() as u64 == sent[port]
        ));
        // One start of tshark for the four files, which its own library joins.
        folder
            .run(&format!(
                "mergecap -a -F nsecpcap -w {out}/all.pcap {out}/p?.pcap"
            ))
            .ok();
        let (input, output): (HashSet<_>, _) = (
            dissect(&capture.path).into_iter().collect(),
            dissect(&format!("{out}/all.pcap")),
        );
        assert_eq!(
            output.len() as u64,
            sent.iter().sum::<u64>(),
            "{}",
            capture.path
        );
        for frame in output {
            assert!(
                input.contains(&frame) || input.contains(&(String::new(), frame.1.clone())),
                "{}: {frame:?}",
                capture.path
            );
        }
    };
    let readable: Vec<_> = captures
        .iter()
        .filter(|capture| capture.ethernet_frames > 0 || capture.packets == 0)
        .collect();
    std::thread::scope(|scope| {
        for (half, out) in readable
            .chunks(readable.len().div_ceil(2))
            .zip(["first", "second"])
        {
            scope.spawn(move || half.iter().for_each(|capture| check(capture, out)));
        }
    });
}

#[test]
fn tshark_finds_the_same_ip_packets_after_a_conversion() {
    let Some(mut captures) = manifest().filter(|_| needs_program("tshark")) else {
        return;
    };
    captures.retain(|capture| {
        CONVERTED
            .iter()
            .any(|number| capture.link_type.ends_with(&format!("({number})")))
            && capture.ethernet_frames == 0
    });
    let packets = captures
        .iter()
        .map(|capture| crate::captures::assert_converts(&Folder::new(), &capture.path));
    assert!(packets.sum::<usize>() > 0);
}
