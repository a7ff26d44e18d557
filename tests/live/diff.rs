//! `guira diff` and `guira sketch` on a running switch.

use crate::harness::frames::{BROADCAST, frame, station};
use crate::harness::{Driver, assert_carries, wait_until};
use crate::support::number;

#[test]
fn the_sketch_follows_learning_edits_ageing_and_a_burst() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    lab.sh("ip link set lo up");
    lab.folder.write("guira.toml", "");
    let switch = lab.start("--config guira.toml --metrics 9464 --share addresses --state state");
    let speak = |stations: std::ops::Range<u32>| {
        assert_carries(
            &a.wire(),
            &[&b.wire()],
            &stations
                .map(|number| frame(station(number), BROADCAST, 0, 60))
                .collect::<Vec<_>>(),
        )
    };
    let sides = |command: &str| {
        let found = lab.run(&format!("guira diff {command} --json")).json();
        ["/only_a", "/only_b"].map(|side| number(&found, side))
    };
    speak(100..200);
    lab.sh("guira sketch --out before; guira sketch 127.0.0.1:9464 --method tug-of-war --cells 4096 --seed 5 --out other");
    speak(200..210);
    lab.sh("guira fdb add 02:00:00:00:00:09 p2; guira fdb del 02:00:00:00:00:64");
    for now in [
        "control.sock",
        "127.0.0.1:9464",
        "http://127.0.0.1:9464/metrics",
    ] {
        assert_eq!(
            [
                sides(&format!("before {now}")),
                sides(&format!("{now} other"))
            ],
            [[1, 11], [11, 1]]
        );
    }
    assert_eq!(sides("control.sock 127.0.0.1:9464 --exact"), [0, 0]);

    speak(1000..41_000);
    lab.sh("guira sketch --out full");
    lab.folder.write("guira.toml", "[table]\nageing = '100ms'");
    switch.ask("reload");
    wait_until("all but the static entry to age", || {
        switch.ask("sketch --out last")["entries"] == 1
    });
    assert_eq!(sides("full last"), [40_109, 0]);
    switch.stop();
    assert_eq!(sides("state last"), [0, 0]);
}

#[test]
fn the_listener_shares_only_what_it_is_allowed_to() {
    let lab = lab!();
    lab.hosts([Driver::Packet; 2]);
    lab.sh("ip link set lo up");
    let diff =
        |options: &str| lab.run(&format!("guira diff control.sock 127.0.0.1:9464 {options}"));
    let switch = lab.start("--metrics 9464");
    diff("").fails(
        1,
        &["127.0.0.1:9464: the switch does not allow this; start it with --share sketch"],
    );
    switch.stop();
    let switch = lab.start("--metrics 9464 --share sketch");
    diff("--threshold 0").ok();
    diff("--exact").fails(1, &["start it with --share addresses"]);
    switch.stop();
    lab.run("guira sketch 127.0.0.1:9464 --out none")
        .fails(1, &["check that the switch runs with --metrics"]);
}
