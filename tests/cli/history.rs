//! `--state` and `guira history`, on replays.

use serde_json::{Value, json};

use crate::pcap::{EVERYONE, Packet, SECOND, encode, packet};
use crate::support::{Folder, number};

const START: u64 = 1_700_000_000;
const REPLAY: &str = "guira replay a.pcap b.pcap c.pcap --state state --json";

/// Writes a capture for each of three ports, from frames of (second, port, source, destination).
fn capture(folder: &Folder, frames: &[(u64, usize, u8, u8)]) {
    for (port, name) in ["a.pcap", "b.pcap", "c.pcap"].into_iter().enumerate() {
        let own = frames.iter().filter(|frame| frame.1 == port);
        let packets: Vec<Packet> = own
            .map(|&(second, _, from, to)| packet((START + second) * SECOND, from, to))
            .collect();
        folder.write(name, encode(&packets));
    }
}

fn replay(folder: &Folder, frames: &[(u64, usize, u8, u8)]) -> Value {
    capture(folder, frames);
    folder.run(REPLAY).json()
}

fn timeline(folder: &Folder, station: u8) -> Vec<String> {
    let found = folder
        .run(&format!(
            "guira history 02:00:00:00:00:{station:02x} --state state --json"
        ))
        .json();
    let line = |event: &Value| {
        let [kind, port] = ["event", "port"].map(|key| event[key].as_str().unwrap());
        format!(
            "{} {kind} {port} {}",
            event["time"].as_f64().unwrap() - START as f64,
            event["new"]
        )
    };
    found["events"]
        .as_array()
        .unwrap()
        .iter()
        .map(line)
        .collect()
}

fn stations(folder: &Folder, options: &str) -> Vec<u8> {
    let found = folder
        .run(&format!("guira history --state state --json {options}"))
        .json();
    let last_octet = |station: &Value| {
        u8::from_str_radix(&station["address"].as_str().unwrap()[15..], 16).unwrap()
    };
    found["stations"]
        .as_array()
        .unwrap()
        .iter()
        .map(last_octet)
        .collect()
}

fn verdicts(summary: &Value) -> [u64; 2] {
    ["/forwarded", "/flooded"].map(|verdict| number(summary, verdict))
}

#[test]
fn the_history_tells_where_a_station_has_been_in_the_captures_time() {
    let folder = Folder::new();
    let summary = replay(
        &folder,
        &[
            (0, 0, 1, EVERYONE),
            (10, 1, 1, EVERYONE),
            (20, 2, 2, 1),
            (1000, 0, 1, 3),
            (1010, 1, 3, 1),
        ],
    );
    assert_eq!(
        summary["history"],
        json!({"restored": 0, "events": 7, "new_stations": 3, "lost": 0})
    );
    assert_eq!(
        timeline(&folder, 1),
        [
            "0 learned p0 true",
            "10 moved p1 false",
            "325 aged p1 false",
            "1000 learned p0 false"
        ]
    );
    assert_eq!(timeline(&folder, 9), [""; 0]);
    assert_eq!(stations(&folder, ""), [1, 2, 3]);
    assert_eq!(stations(&folder, "--port p1"), [1, 3]);
    assert_eq!(stations(&folder, "--since '2023-11-14 22:25'"), [1, 3]);
    assert_eq!(
        stations(&folder, &format!("--since {} --new", START + 500)),
        [3]
    );
    assert_eq!(stations(&folder, "--since 2h"), [0; 0]);
    let text = folder
        .run("GUIRA_STATE=state guira history 0200.0000.0003")
        .ok()
        .out;
    assert!(
        text.ends_with("2023-11-14T22:30:10.000Z  02:00:00:00:00:03  learned     0  p1  (new)\n"),
        "{text}"
    );
    folder
        .run("guira history --state state --since yesterday")
        .fails(2, &["write it like 2h"]);
    folder
        .run("guira history --state elsewhere")
        .fails(1, &["elsewhere: holds no history"]);
}

#[test]
fn a_restart_floods_nothing_and_the_time_between_counts_for_ageing() {
    let folder = Folder::new();
    replay(&folder, &[(0, 0, 1, EVERYONE), (200, 1, 2, EVERYONE)]);
    let summary = replay(&folder, &[(250, 2, 3, 1), (251, 2, 3, 2)]);
    assert_eq!(
        (number(&summary, "/history/restored"), verdicts(&summary)),
        (2, [2, 0])
    );
    // Station 1 has by now been silent for 450 seconds, and station 2 for 250.
    let summary = replay(&folder, &[(450, 2, 3, 1), (451, 2, 3, 2), (452, 0, 1, 3)]);
    assert_eq!(
        (
            number(&summary, "/history/new_stations"),
            verdicts(&summary)
        ),
        (0, [2, 1])
    );
    assert_eq!(timeline(&folder, 1).len(), 3);
    assert_eq!(verdicts(&replay(&folder, &[(700, 2, 3, 2)])), [0, 1]);
}

#[test]
fn stations_are_restored_by_the_name_of_their_port() {
    let folder = Folder::new();
    let ports = |names: &[&str]| {
        names
            .iter()
            .map(|name| format!("[[port]]\nname = '{name}'\n"))
            .collect::<String>()
    };
    folder.write("before.toml", ports(&["left", "right", "gone"]));
    folder.write("after.toml", ports(&["right", "other", "left"]));
    capture(&folder, &[(0, 0, 1, EVERYONE), (1, 2, 2, EVERYONE)]);
    folder.run(&format!("{REPLAY} --config before.toml")).ok();
    capture(&folder, &[(5, 1, 3, 1)]);
    let ran = folder.run(&format!("{REPLAY} --config after.toml"));
    assert!(
        ran.err.contains("1 saved stations were not restored"),
        "{}",
        ran.err
    );
    assert_eq!(crate::support::per_port(&ran.json(), "tx"), [0, 0, 1]);
}

#[test]
fn a_replay_loses_no_event_however_fast_they_come() {
    for workers in [1, 2] {
        let folder = Folder::new();
        folder
            .run("guira gen --churn 1 --frames 200000 --out new.pcap")
            .ok();
        let summary = folder
            .run(&format!(
                "guira replay new.pcap --workers {workers} --state state --json"
            ))
            .json();
        let [learned, refused] =
            ["/fdb/learned", "/fdb/refused"].map(|count| number(&summary, count));
        assert_eq!([learned, refused], [200_000, 0]);
        assert_eq!(
            [
                number(&summary, "/history/new_stations"),
                number(&summary, "/history/lost")
            ],
            [learned, 0]
        );
        assert_eq!(
            folder
                .run("guira history --state state --new | wc -l")
                .ok()
                .out
                .trim(),
            (learned + 1).to_string()
        );
    }
}

#[test]
fn a_folder_in_use_or_damaged_is_named_and_kept() {
    let folder = Folder::new();
    replay(&folder, &[(0, 0, 1, EVERYONE), (1, 1, 2, EVERYONE)]);
    folder
        .run(&format!("flock state/lock {REPLAY}"))
        .fails(1, &["state: another switch is using this folder"]);

    let mut saved = folder.read("state/stations.fdb");
    saved[32] ^= 1;
    folder.write("state/stations.fdb", &saved);
    capture(&folder, &[(5, 2, 3, 1), (6, 2, 3, 2)]);
    let ran = folder
        .run(REPLAY)
        .fails(1, &["stations.fdb.damaged-1: is damaged at byte 16"]);
    assert_eq!(verdicts(&serde_json::from_str(&ran.out).unwrap()), [1, 1]);
    assert_eq!(folder.read("state/stations.fdb.damaged-1"), saved);
    folder.run(REPLAY).ok();
}

/// The folder was written by a replay of the first frames of the first test, and one of station 4.
#[test]
fn format_1_opens_whole() {
    let folder = Folder::new();
    folder
        .run("cp -r $PROJECT/tests/formats/state-1 state")
        .ok();
    assert_eq!(
        timeline(&folder, 1),
        ["0 learned p0 true", "10 moved p1 false"]
    );
    assert_eq!(stations(&folder, ""), [1, 2, 4]);
    let summary = replay(&folder, &[(40, 0, 3, 1), (41, 0, 3, 2), (42, 1, 3, 4)]);
    assert_eq!(verdicts(&summary), [3, 0]);
    // These are looked up through the table's filters.
    let summary = replay(
        &folder,
        &[(2000, 0, 1, 9), (2001, 0, 2, 9), (2002, 0, 5, 9)],
    );
    assert_eq!(number(&summary, "/history/new_stations"), 1);
}

#[test]
fn the_benchmark_counts_reads_of_each_kind() {
    let measured = Folder::new()
        .run("guira bench history --addresses 200000 --lookups 20000 --json")
        .json();
    for workload in measured["workloads"].as_array().unwrap() {
        for filters in ["uniform", "elastic"] {
            let reads = &workload[filters];
            assert!(
                (7_000..=10_000).contains(&number(reads, "/present")),
                "{workload}"
            );
            assert!(number(reads, "/false_positive") > 0 && number(reads, "/filter_loads") > 0);
            assert!(
                number(reads, "/peak_filter_bytes") <= number(&measured, "/filter_budget") + 100
            );
        }
    }
}

#[test]
fn a_stored_table_opens_whole_in_one_that_grows_and_back() {
    let folder = Folder::new();
    folder
        .run("guira gen --churn 1 --hosts 2 --frames 150000 --out in.pcap")
        .ok();
    folder
        .run("guira gen --hosts 2 --frames 2 --out two.pcap")
        .ok();
    let replay = |arguments: &str| {
        let summary = folder
            .run(&format!("guira replay --state state --json {arguments}"))
            .json();
        ["/fdb/entries", "/fdb/slots"].map(|at| number(&summary, at))
    };
    assert_eq!(
        replay("in.pcap --set table.slots=200000"),
        [150_000, 200_000]
    );
    assert_eq!(replay("two.pcap"), [150_000, 1 << 20]);
    assert_eq!(
        replay("two.pcap --set table.slots=170000"),
        [150_000, 170_000]
    );
}
