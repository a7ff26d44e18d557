//! `guira bench` measures the right thing. Nothing here depends on how fast that is.

use crate::support::{Folder, assert_adds_up, number, per_port};

fn pipeline(options: &str) -> crate::support::Ran {
    Folder::new().run(&format!(
        "guira bench pipeline --seconds 0.05 --json {options}"
    ))
}

#[test]
fn the_pipeline_delivers_every_kind_of_traffic_to_the_right_ports() {
    for options in [
        "",
        "--hosts 2",
        "--retag",
        "--retag --ports 5 --sizes imix --multicast 0.2",
        "--workers 2 --vlans 3 --broadcast 0.1",
        "--hosts 20000 --load 0.9 --churn 0.01",
    ] {
        let result = pipeline(options).json();
        assert_adds_up(&result);
        assert!(
            number(&result, "/forwarded") > 0 && number(&result, "/misdelivered") == 0,
            "{options}"
        );
    }
}

#[test]
fn the_pipeline_s_line_rate_counts_preamble_and_gap() {
    let result = pipeline("--sizes 1518").json();
    let [mpps, share] =
        ["/mpps", "/line_rate/10gbe"].map(|field| result.pointer(field).unwrap().as_f64().unwrap());
    // RFC 2544's figure for such frames at 10 Mbit/s is 812 a second.
    assert!((mpps / share - 0.8127).abs() < 0.0001);
}

#[test]
fn retagging_changes_the_length_of_every_frame() {
    let result = pipeline("--retag").json();
    let (frames, bytes) = (per_port(&result, "tx"), per_port(&result, "tx_bytes"));
    assert_eq!(bytes, [frames[0] * 56, frames[1] * 64]);
}

#[test]
fn the_pipeline_fails_when_frames_go_astray() {
    for options in [
        "--ports 3 --set port.p0.learning=false",
        "--set port.p1.access=7",
        "--set port.p0.locked=true",
    ] {
        pipeline(options).fails(1, &["check the configuration"]);
    }
}

#[test]
fn the_table_is_measured_at_the_load_asked_for_or_not_at_all() {
    let folder = Folder::new();
    let result = folder
        .run("guira bench table --slots 65536 --load 0.9 --seconds 0.01 --json")
        .json();
    assert_eq!(number(&result, "/entries"), 58_982);
    assert!(
        ["hit_mops", "miss_mops", "bytes_per_entry"]
            .iter()
            .all(|field| result[field].as_f64() > Some(0.0))
    );
    let timed = result["insert_ns"]["histogram"]
        .as_array()
        .unwrap()
        .iter()
        .map(|bin| number(bin, "/1"));
    assert_eq!(timed.sum::<u64>(), 3277);
    folder
        .run("guira bench table --slots 65536 --set table.ways=2")
        .fails(1, &["2 ways", "lower --load"]);
}

#[test]
fn a_burst_is_learned_whole_by_a_table_that_grows() {
    for workers in [1, 2] {
        let command = format!("guira bench pipeline --burst 300000 --workers {workers} --json");
        let result = Folder::new().run(&command).json();
        let counts = ["/frames", "/fdb/learned", "/fdb/refused"];
        assert_eq!(counts.map(|at| number(&result, at)), [300_000, 300_000, 0]);
        assert!(number(&result, "/fdb/slots") >= 1 << 19);
    }
}

#[test]
fn the_costliest_inputs_are_each_tried_or_named_as_skipped() {
    let result = Folder::new()
        .run("guira bench worst --seconds 0.01 --json")
        .json();
    let [inputs, skipped] = ["inputs", "skipped"].map(|list| result[list].as_array().unwrap());
    assert_eq!(inputs.len() + skipped.len(), 17);
    assert!(
        skipped
            .iter()
            .all(|reason| reason.as_str().unwrap().contains("VXLAN"))
    );
    for input in inputs {
        assert!(number(input, "/samples") >= 3, "{input}");
        assert_eq!(
            input["times_report"].is_null(),
            input["bound"] == "slice",
            "{input}"
        );
    }
}

#[test]
fn joined_ports_get_every_stream_and_a_port_that_has_not_joined_gets_none() {
    for how in ["any", "source"] {
        let command =
            format!("guira bench pipeline --seconds 0.05 --hosts 32 --multicast 1 --join {how}");
        let result = Folder::new().run(&format!("{command} --json")).json();
        let counts = ["/misdelivered", "/snooping/memberships", "/ports/3/tx"]
            .map(|count| number(&result, count));
        assert_eq!(counts, [0, 32, 0]);
        assert_eq!(result["ports"][2]["tx"], result["frames"]);
    }
}
