//! `guira size` against the papers, and against an independent simulation of their methods.

use serde_json::Value;

use crate::pcap::{EVERYONE, encode, packet};
use crate::support::{Folder, number};

fn size(arguments: &str) -> Value {
    Folder::new()
        .run(&format!("guira size {arguments} --json"))
        .json()
}

fn float(value: &Value) -> f64 {
    value
        .as_f64()
        .unwrap_or_else(|| panic!("{value} is no number"))
}

/// Jain's Table 8: the percentage rejected with 1 to 15 groups.
const SIZES: [u32; 8] = [2, 4, 8, 16, 32, 64, 128, 512];
#[rustfmt::skip]
const TABLE_8: [[f64; 8]; 15] = [
    [50.0, 75.0, 87.5, 93.8, 96.9, 98.4, 99.2, 99.8],
    [25.0, 56.3, 76.6, 87.9, 93.8, 96.9, 98.4, 99.6],
    [12.5, 42.2, 67.0, 82.4, 90.9, 95.4, 97.7, 99.4],
    [6.3, 31.6, 58.6, 77.2, 88.1, 93.9, 96.9, 99.2],
    [3.1, 23.7, 51.3, 72.4, 85.3, 92.4, 96.2, 99.0],
    [1.6, 17.8, 44.9, 67.9, 82.7, 91.0, 95.4, 98.8],
    [0.8, 13.3, 39.3, 63.7, 80.1, 89.6, 94.7, 98.6],
    [0.4, 10.0, 34.4, 59.7, 77.6, 88.2, 93.9, 98.4],
    [0.2, 7.5, 30.1, 55.9, 75.1, 86.8, 93.2, 98.3],
    [0.1, 5.6, 26.3, 52.4, 72.8, 85.4, 92.5, 98.1],
    [0.0, 4.2, 23.0, 49.2, 70.5, 84.1, 91.7, 97.9],
    [0.0, 3.2, 20.1, 46.1, 68.3, 82.8, 91.0, 97.7],
    [0.0, 2.4, 17.6, 43.2, 66.2, 81.5, 90.3, 97.5],
    [0.0, 1.8, 15.4, 40.5, 64.1, 80.2, 89.6, 97.3],
    [0.0, 1.3, 13.5, 38.0, 62.1, 79.0, 88.9, 97.1],
];

#[test]
fn masks_reject_as_in_all_of_table_8() {
    for (groups, row) in (1..).zip(TABLE_8) {
        for (bits, percent) in SIZES.into_iter().zip(row) {
            let found =
                100.0 * float(&size(&format!("mask --groups {groups} --bits {bits}"))["rejection"]);
            assert!(
                (found - percent).abs() < 0.050_001,
                "{groups} in {bits}: {found}"
            );
        }
    }
}

#[test]
fn the_smallest_mask_is_found() {
    for (arguments, expected) in [
        ("10 --rejection 85%", [64, 63]),
        ("10 --rejection 0.86", [128, 67]),
        ("1 --rejection 0.75", [4, 4]),
        ("0", [2, 1]),
    ] {
        let found = size(&format!("mask --groups {arguments}"));
        assert_eq!(
            ["/bits", "/least_bits"].map(|field| number(&found, field)),
            expected,
            "{arguments}"
        );
    }
}

const POLICIES: [&str; 4] = ["naive", "naive-star", "rotating:0", "pq-age"];

fn queue_means(setting: &str) -> [f64; 4] {
    POLICIES.map(|policy| float(&size(&format!("queue {setting} --policy {policy}"))["mean"]))
}

#[test]
fn the_queue_s_mean_with_four_ways_is_within_a_tenth_of_the_reference() {
    for (setting, expected) in [
        ("--load 0.70 --ops 2", [0.519, 0.453, 0.455, 0.451]),
        ("--load 0.80 --ops 4", [0.431, 0.396, 0.392, 0.394]),
        ("--load 0.85 --ops 4", [1.484, 1.265, 1.256, 1.248]),
        ("--load 0.90 --ops 8", [1.158, 1.017, 1.020, 1.025]),
    ] {
        let found = queue_means(&format!("{setting} --trials 6"));
        assert!(
            found
                .iter()
                .zip(expected)
                .all(|(found, expected)| (found / expected - 1.0).abs() < 0.1),
            "{setting}: {found:?}"
        );
    }
}

#[test]
fn with_two_ways_the_naive_policy_is_worst() {
    let [naive, others @ ..] = queue_means("--ways 2 --load 0.4 --ops 2 --trials 20");
    assert!(
        others
            .iter()
            .zip([0.551, 0.570, 0.537])
            .all(|(found, expected)| (found / expected - 1.0).abs() < 0.1 && *found < naive),
        "{naive} {others:?}"
    );
}

#[test]
fn the_mean_wear_is_within_a_twentieth_of_the_reference_and_least_worn_levels_it() {
    for (load, expected) in [
        ("1/6", [33.66, 33.66, 37.03]),
        ("1/3", [35.13, 35.16, 43.11]),
        ("1/2", [40.47, 40.38, 54.27]),
        ("2/3", [60.66, 59.07, 79.06]),
        ("4/5", [137.96, 133.09, 133.65]),
    ] {
        let found = size(&format!("wear --load {load} --trials 1"));
        for (method, expected) in found["methods"].as_array().unwrap().iter().zip(expected) {
            assert!(
                (float(&method["churn"]["mean"]) / expected - 1.0).abs() < 0.05,
                "{load} {}: {}",
                method["eviction"],
                method["churn"]["mean"]
            );
        }
        assert!(
            float(&found["max"]) <= float(&found["mean"]) + 10.0,
            "{load}"
        );
        // Linear probing writes each key once while the table only fills.
        assert!(
            (float(&found["methods"][2]["insert_only"]["mean"]) - float(&found["load"])).abs()
                < 1e-4
        );
    }
    Folder::new()
        .run("guira size wear --ways 2 --load 0.7 --slots 1000")
        .fails(1, &["lower --load"]);
}

#[test]
fn a_drain_places_every_key_once_and_young_moves_succeed_most() {
    let found = size("queue --experiment drain --load 0.9 --trials 4");
    let counts = |policy: &Value, field: &str| {
        policy[field]
            .as_array()
            .unwrap()
            .iter()
            .map(float)
            .collect::<Vec<_>>()
    };
    let policies = found["policies"].as_array().unwrap();
    for policy in policies {
        let (moves, placed) = (counts(policy, "moves"), counts(policy, "placed"));
        assert_eq!(
            (placed.iter().sum::<f64>(), moves.iter().sum::<f64>()),
            (4.0 * 29_491.0, 4.0 * float(&policy["mean_steps"]))
        );
        assert!(placed[0] / moves[0] > 1.5 * placed[10] / moves[10]);
    }
    let [naive, rotating, by_age] =
        [0, 1, 3].map(|policy| float(&policies[policy]["lengths"][220][1]));
    assert!(
        rotating < naive * 0.8 && (rotating / by_age - 1.0).abs() < 0.1,
        "{naive} {rotating} {by_age}"
    );
}

#[test]
fn results_follow_the_seed_and_not_the_cores() {
    let run = |prefix: &str, seed| {
        Folder::new()
            .run(&format!(
                "{prefix} guira size queue --trials 3 --seed {seed} --json"
            ))
            .ok()
            .out
    };
    let one_core = format!(
        "taskset -c {}",
        core_affinity::get_core_ids().unwrap()[0].id
    );
    assert!(run("", 1) == run(&one_core, 1) && run("", 1) != run("", 2));
}

#[test]
fn bursts_lengthen_the_queue_and_a_capture_s_quiet_frames_shorten_it() {
    let folder = Folder::new();
    folder.write("one.pcap", encode(&[packet(0, 1, EVERYONE)]));
    folder
        .run("guira size queue --capture one.pcap")
        .fails(1, &["one.pcap", "too few stations"]);
    folder.run("guira gen --hosts 200 --frames 200 -o dense.pcap; guira gen --hosts 2 --churn 0.05 -o sparse.pcap").ok();
    let mean = |options: &str| {
        float(
            &folder
                .run(&format!(
                    "guira size queue --load 0.8 --trials 2 {options} --json"
                ))
                .json()["mean"],
        )
    };
    let means = [
        "--capture sparse.pcap",
        "",
        "--arrivals poisson",
        "--arrivals bursts:10",
    ]
    .map(mean);
    assert!(means.is_sorted_by(|a, b| 1.5 * a < *b), "{means:?}");
    // Where every frame is a new station, a capture is the paper's experiment.
    assert_eq!(mean("--capture dense.pcap"), means[1]);
}

#[test]
fn a_search_gives_a_size_that_the_real_switch_bears_out() {
    let folder = Folder::new();
    let command = "guira size queue --load 0.9 --trials 10 --overflow 1e-3 --queue-size 32";
    let found = folder.run(&format!("{command} --json")).json();
    assert_eq!(
        (&found["keeps_up"], &found["recommended"]["shown"]),
        (&false.into(), &true.into())
    );
    let refused = |options: &str| {
        let result = folder.run(&format!("guira bench pipeline -c c.toml --hosts 32000 --load 0.9 --churn 1 --seconds 0.5 {options} --json")).json();
        number(&result, "/queue/overflows") as f64 / number(&result, "/frames") as f64
    };
    folder
        .run(&format!("{command} | sed -n '/^.table/,$p' > c.toml"))
        .ok();
    assert!(refused("") < 2e-3 && refused("--set table.ops_per_packet=3") > 0.05);
}

#[test]
fn a_run_that_is_too_short_says_so() {
    let (folder, command) = (
        Folder::new(),
        "guira size queue --trials 1 --ops 6 --overflow 1e-12",
    );
    let text = folder.run(command).ok().out.replace('\n', " ");
    assert!(
        text.contains("too short") && text.contains("# extrapolated"),
        "{text}"
    );
    assert!(folder.run(&format!("{command} --json")).json()["overflow"]["queue_size"].is_null());
}
