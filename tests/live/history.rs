//! A live switch with `--state`.

use crate::harness::frames::{BROADCAST, frame, station, text};
use crate::harness::{Driver, Signal, assert_carries, wait_until};
use crate::support::number;

#[test]
fn after_a_restart_or_a_kill_known_stations_are_not_flooded_to() {
    let lab = lab!();
    let [a, b, c] = lab.hosts([Driver::Packet; 3]);
    let wires = [&a, &b, &c].map(|host| host.wire());
    let switch = lab.start("--state state");
    assert_carries(
        &wires[1],
        &[&wires[0], &wires[2]],
        &[frame(b.mac, BROADCAST, 0, 60)],
    );
    switch.ask(&format!("fdb add {} p2", text(station(9))));
    switch.stop();

    let switch = lab.start("--state state --set state.save_interval=1s");
    assert_eq!(
        switch.ask("show fdb")["entries"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|entry| entry["static"] == true)
            .count(),
        1
    );
    assert_carries(
        &wires[0],
        &[&wires[1]],
        &[frame(a.mac, b.mac, 1, 60), frame(a.mac, station(9), 2, 60)],
    );
    wait_until("the table to be saved", || {
        lab.folder
            .read("state/stations.fdb")
            .windows(6)
            .any(|bytes| bytes == a.mac)
    });
    switch.process.signal(Signal::KILL);
    switch.process.wait();

    let switch = lab.start("--state state");
    assert_carries(&wires[1], &[&wires[0]], &[frame(b.mac, a.mac, 3, 60)]);
    let summary = switch.stop();
    assert_eq!(
        [
            number(&summary, "/flooded"),
            number(&summary, "/history/restored")
        ],
        [0, 3]
    );
    assert_eq!(wires[2].drain().len(), 0);
}

#[test]
fn events_are_streamed_and_the_history_is_read_while_the_switch_runs() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    let mut switch = lab.start("--state state");
    let mut follower = lab.spawn("exec guira show events --follow --json > events");
    follower.await_log("following");
    let roamer = frame(station(7), BROADCAST, 0, 60);
    assert_carries(&a.wire(), &[&b.wire()], std::slice::from_ref(&roamer));
    assert_carries(&b.wire(), &[&a.wire()], &[roamer]);
    switch
        .process
        .await_log("new station: 02:00:00:00:00:07 on p1");
    let moved = |text: String| {
        text.contains(r#""event":"moved","port":"p2""#)
            && text.contains(r#""event":"learned","port":"p1""#)
    };
    wait_until("the stream", || moved(lab.sh("cat events")));
    wait_until("the history", || {
        moved(
            lab.run("guira history 02:00:00:00:00:07 --state state --json")
                .json()["events"]
                .as_array()
                .unwrap()
                .iter()
                .map(|event| format!(r#""event":{},"port":{}"#, event["event"], event["port"]))
                .collect(),
        )
    });
    lab.run("guira run p1 --state state --control other.sock")
        .fails(1, &["another switch is using this folder"]);
    assert_eq!(number(&switch.stop(), "/history/new_stations"), 1);
}

#[test]
fn a_full_disk_costs_events_and_no_frames() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    lab.folder.write("small-disk", "mkdir state; mount -t tmpfs -o size=32k none state; exec guira run p1 p2 --state state \"$@\"");
    let mut switch = lab.launch("unshare --mount sh -e small-disk");
    let frames: Vec<_> = (0..40_000)
        .map(|serial| frame(station(100 + serial), BROADCAST, serial, 60))
        .collect();
    assert_carries(&a.wire(), &[&b.wire()], &frames);
    switch.process.await_log("No space left on device");
    wait_until("every event to be counted", || {
        let [kept, lost] = ["/history/events", "/history/lost"]
            .map(|count| number(&switch.ask("show stats"), count));
        lost > 0 && kept + lost == 40_000
    });
    switch.process.signal(Signal::TERM);
    switch
        .process
        .wait()
        .fails(1, &["the state was not saved whole"]);
}
