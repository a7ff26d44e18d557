//! Neighbour suppression between Linux hosts.

use serde_json::Value;

use crate::harness::frames::text;
use crate::harness::resolution::{
    assert_finds_duplicates, await_resolution, move_addresses, resolve,
};
use crate::harness::{Driver, Host, assert_connected, two_cores, wait_until};
use crate::support::number;

#[test]
fn known_hosts_are_answered_for_while_duplicates_and_moves_are_still_found() {
    let lab = lab!("ping", "nstat");
    let hosts = lab.hosts([Driver::Packet, Driver::Xdp, Driver::Socket]);
    let [a, b, c] = &hosts;
    let configure = |is_on: bool| {
        lab.folder
            .write("c.toml", format!("bridge.neighbour_suppression = {is_on}"))
    };
    configure(true);
    let switch = lab.start(&format!(
        "--config c.toml --state state --cores {}",
        two_cores()
    ));
    b.sysctl("net/ipv6/conf/all/forwarding", "1");
    hosts.iter().for_each(Host::go_online);
    let wires = [b, c].map(Host::wire);
    let watchers = &wires.each_ref();

    for address in [b.ipv4(), b.ipv6()] {
        assert_ne!(resolve(a, address, b, watchers), 0);
        assert_eq!(resolve(a, address, b, watchers), 0);
    }
    assert!(
        a.sh(&format!("ip neighbour show {}", b.ipv6()))
            .contains("router")
    );
    let listed = switch.ask("show neighbours --port p2");
    let is_of_b = |entry: &&Value| entry["ip"] == "2001:db8::2";
    let entry = listed["neighbours"]
        .as_array()
        .unwrap()
        .iter()
        .find(is_of_b)
        .unwrap();
    assert_eq!(
        [&entry["address"], &entry["router"]],
        [&Value::from(text(b.mac)), &true.into()]
    );
    assert!(lab.sh("guira show neighbours").contains("192.0.2.2 "));
    assert_connected(a, b);
    assert_finds_duplicates(c, b);

    for address in move_addresses(None, b) {
        resolve(a, address, b, watchers);
    }
    for address in move_addresses(Some(b), c) {
        await_resolution(a, address, c);
        assert_eq!(resolve(a, address, c, watchers), 0);
        wait_until("the history to have both hosts", || {
            let found = lab
                .run(&format!("guira history {address} --state state --json"))
                .json();
            found["events"]
                .as_array()
                .unwrap()
                .iter()
                .map(|event| &event["port"])
                .eq(["p2", "p3"])
        });
    }

    configure(false);
    switch.ask("reload");
    assert_eq!(
        switch.ask("show neighbours")["neighbours"],
        serde_json::json!([])
    );
    assert_eq!(resolve(a, b.ipv4(), b, watchers), 2);
    assert!(number(&switch.stop(), "/dropped/suppressed") >= 4);
}
