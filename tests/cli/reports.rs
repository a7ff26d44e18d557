//! Pages, as a browser shows them, and the files for other programs.

use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;

use crate::support::{Folder, browser, needs_program, number, per_port};

const TRAFFIC: &str = "guira gen --hosts 900 --frames 40000 --sizes imix --popularity zipf --multicast 0.1 --groups 200 --churn 0.01 -o in.pcap; guira gen --frames 0 -o none.pcap";

#[test]
fn every_report_is_legible_in_a_browser() {
    if !needs_program("chromium") {
        return;
    }
    let folder = Folder::new();
    folder.run(TRAFFIC).ok();
    for (name, command, phrases) in [
        (
            "replay",
            "replay in.pcap --set table.slots=1500",
            &[
                "40,000 frames",
                "Load over time",
                "port to port",
                "same_port",
                "percentile",
                "Queue length",
            ][..],
        ),
        (
            "crowded",
            "replay in.pcap --ports 300 --workers 2",
            &["20 busiest ports", "200 more rows"],
        ),
        (
            "pipeline",
            "bench pipeline --seconds 0.1",
            &["not on a wire", "100 GbE"],
        ),
        (
            "table",
            "bench table --slots 65536 --seconds 0.01",
            &["run to completion"],
        ),
        (
            "history",
            "bench history --addresses 50000 --lookups 2000",
            &["zipf:0.99"],
        ),
        (
            "analysis",
            "analyze in.pcap",
            &[
                "Information in xor-fold",
                "Correlation of bits in the raw address",
                "mask_bits =",
            ],
        ),
        (
            "sketch",
            "size sketch --entries 5000 --trials 4",
            &["tug-of-war", "mean relative error"],
        ),
        ("mask", "size mask --groups 10 --bits 64", &["85.4%"]),
        (
            "steady",
            "size queue --trials 2 --overflow 1e-3",
            &["95% bound", "queue_size ="],
        ),
        (
            "drain",
            "size queue --experiment drain --load 0.95 --trials 2",
            &["Age at which", "pq-age"],
        ),
        (
            "wear",
            "size wear --trials 1 --pairs 5",
            &["least-worn", "after churn"],
        ),
    ] {
        folder
            .run(&format!("guira {command} --report {name}.html"))
            .ok();
        let seen = browser::open(&folder, name);
        assert!(
            seen.shapes > 0 && phrases.iter().all(|phrase| seen.text.contains(phrase)),
            "{name}: {}",
            seen.text
        );
    }
}

#[test]
fn an_empty_run_and_names_that_are_markup_render_properly() {
    if !needs_program("chromium") {
        return;
    }
    let folder = Folder::new();
    folder.run(TRAFFIC).ok();
    folder.run("guira replay none.pcap --report empty.html; guira analyze none.pcap --report unjudged.html").ok();
    let empty = browser::open(&folder, "empty");
    assert!(
        empty.shapes == 0
            && empty.text.contains("0 frames")
            && empty.text.contains("nothing to plot")
    );
    assert!(
        browser::open(&folder, "unjudged")
            .text
            .contains("too few addresses")
    );
    folder.run(r#"mv in.pcap '<img src=x>'; guira replay '<img src=x>' --set 'port.p0.name=<script>' --set 'port.p1.name="a\"&b, and a long name"' --report markup.html"#).ok();
    let text = browser::open(&folder, "markup").text;
    assert!(
        text.contains("Replay of <img src=x>")
            && text.contains("<script>\t")
            && text.contains("a\"&b"),
        "{text}"
    );
}

fn rows(folder: &Folder, file: &str) -> Vec<Vec<String>> {
    let records = csv::Reader::from_path(folder.path(file))
        .unwrap()
        .into_records();
    records
        .map(|record| record.unwrap().iter().map(str::to_owned).collect())
        .collect()
}

fn from_base64(folder: &Folder, text: &str) -> Vec<u8> {
    folder
        .run(&format!("echo {text} | base64 -d > decoded"))
        .ok();
    folder.read("decoded")
}

#[test]
fn exports_agree_with_the_summary() {
    let folder = Folder::new();
    folder.run(TRAFFIC).ok();
    let summary = folder.run("guira replay in.pcap --workers 2 --set 'port.p0.name==1+1,x' --csv csv --svg svg --hlog h.hlog --json").json();
    let column = |file, column: usize| {
        rows(&folder, file)
            .iter()
            .map(|row| row[column].parse().unwrap())
            .collect::<Vec<f64>>()
    };
    assert_eq!(rows(&folder, "csv/ports.csv")[0][0], "'=1+1,x");
    let matrix = column("csv/matrix.csv", 2);
    assert_eq!(
        [0, 1, 2, 3].map(|to| matrix.iter().skip(to).step_by(4).sum::<f64>() as u64)[..],
        per_port(&summary, "tx")
    );
    let (times, rates) = (
        column("csv/frame-rate.csv", 1),
        column("csv/frame-rate.csv", 2),
    );
    // The capture has 100,000 frames a second.
    assert!(
        rates.iter().all(|rate| (rate / 1e5 - 1.0).abs() < 0.01)
            && (0.39..0.41).contains(times.last().unwrap())
    );
    assert!(folder.read("svg/queue-tail.svg").starts_with(b"<svg xmlns"));

    let log = String::from_utf8(folder.read("h.hlog")).unwrap();
    let encoded = log
        .lines()
        .find(|line| line.starts_with("Tag=queue_length,"))
        .unwrap()
        .rsplit(',')
        .next()
        .unwrap();
    let histogram: Histogram<u64> = Deserializer::new()
        .deserialize(&mut &from_base64(&folder, encoded)[..])
        .unwrap();
    assert_eq!(
        (histogram.len(), histogram.max()),
        (40_000, number(&summary, "/queue/max"))
    );
}

#[test]
fn a_report_replaces_only_a_report() {
    let folder = Folder::new();
    folder.run(TRAFFIC).ok();
    let before = folder.read("in.pcap");
    for option in ["--report", "--hlog"] {
        folder
            .run(&format!("guira replay {option} in.pcap none.pcap"))
            .fails(1, &["in.pcap", "is something else"]);
        folder
            .run(&format!("guira replay in.pcap {option} no/such"))
            .fails(1, &["folder that does not exist"]);
    }
    folder
        .run("for _ in 1 2; do guira replay in.pcap --report r.html --hlog r.hlog; done")
        .ok();
    assert!(folder.read("in.pcap") == before);
}

#[test]
fn the_walk_through_s_commands_work_and_its_plots_are_current() {
    let folder = Folder::new();
    folder
        .run("sed -n '/^```sh/,/^```$/p' $PROJECT/docs/sizing.md | grep -v '^```' | bash -e; grep '^guira size' $PROJECT/docs/diff.md | bash -e")
        .ok();
    folder
        .run("for plot in $PROJECT/docs/plots/*.svg; do cmp $plot plots/${plot##*/}; done")
        .ok();
}
