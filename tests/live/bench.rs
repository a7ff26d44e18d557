//! `guira bench wire`, against switches whose limits are known.

use serde_json::Value;

use crate::harness::{Lab, Namespace, wait_until};
use crate::support::{browser, number};

/// A tester whose t1, t2 and t3 lead to the lab's p1, p2 and p3.
pub fn cabled(lab: &Lab) -> Namespace {
    let tester = Namespace::new(lab.folder.clone());
    lab.sh(&format!(
        "for n in 1 2 3; do ip link add p$n up type veth peer name t$n netns {}; done",
        tester.name
    ));
    tester.sh("for n in 1 2 3; do ip link set t$n up; done");
    wait_until("a carrier", || lab.link("p3")["operstate"] == "UP");
    tester
}

pub const BRIDGE: &str = "ip link add br0 up type bridge mcast_snooping 0; for n in 1 2 3; do ip link set p$n master br0; done";

fn test(tester: &Namespace, arguments: &str) -> Value {
    tester
        .run(&format!("guira bench wire {arguments} --json"))
        .json()
}

#[test]
fn the_linux_bridge_outruns_the_sender_and_is_not_blamed() {
    let lab = lab!("chromium");
    let tester = cabled(&lab);
    tester
        .run("guira bench wire t1 t2 --seconds 0.05")
        .fails(1, &["nothing sent on t1 arrives on t2"]);
    lab.sh(BRIDGE);
    // It forwards on the sender's own time, so it can lose nothing.
    let result = test(
        &tester,
        "t1 t2 t3 --sizes 64 --seconds 0.05 --addresses 400 --report wire.html",
    );
    assert!(
        browser::open(&lab.folder, "wire")
            .text
            .contains("limited by the sender")
    );
    let size = &result["sizes"][0];
    assert_eq!(
        [
            &size["throughput"]["limited_by"],
            &result["learning_rate"]["limited_by"],
            &result["capacity"]["limited_by"]
        ],
        ["sender", "sender", "addresses"]
    );
    assert!(number(size, "/latency_ns/p50") > 0 && size["loss"][0]["loss"] == 0.0);
}

#[test]
fn a_switch_that_loses_frames_is_blamed() {
    let lab = lab!("tc");
    let tester = cabled(&lab);
    lab.sh(&format!(
        "{BRIDGE}; tc qdisc add dev p2 root tbf rate 100kbit burst 1600 limit 600"
    ));
    let size = &test(
        &tester,
        "t1 t2 --sizes 64 --seconds 0.1 --gbps 0.01 --tests throughput",
    )["sizes"][0];
    // The queue passes 208 frames a second, and holds or lets through 37 more.
    assert!(
        size["throughput"]["limited_by"] == "switch"
            && size["throughput"]["pps"].as_f64() < Some(2000.0),
        "{size}"
    );
}

#[test]
fn guira_s_capacity_is_found_to_the_address() {
    let lab = lab!();
    let tester = cabled(&lab);
    let _switch = lab.launch("guira run p1 p2 p3 --set table.slots=256 --set table.max_load=0.5");
    let capacity = &test(&tester, "t1 t2 t3 --tests capacity --addresses 300")["capacity"];
    // The tester's own three ports take an entry each.
    assert_eq!(
        (number(capacity, "/addresses"), &capacity["limited_by"]),
        (125, &"switch".into())
    );
}
