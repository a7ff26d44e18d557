//! Showing the settings of a running switch, and changing them by hand.

use serde_json::json;

use crate::harness::Driver;
use crate::harness::frames::{BROADCAST, CUSTOMER_TAG, frame, tagged};

#[test]
fn a_port_is_added_with_its_keys_and_the_configuration_starts_the_same_switch() {
    let lab = lab!();
    let [a, b, ..] = lab.hosts([Driver::Auto; 4]);
    let switch = lab.launch(
        "guira run p1 --set port.p1.trunk=10,20-22 --set port.p1.native=5 --set table.ageing=1m",
    );
    lab.sh("guira port add p2 --name 交换 access=10 --set port.交换.isolated=true
            guira port add bond members=p3,p4 lacp=off 'translate={100=30}'
            guira port add overlay 'vxlan={vnis={20-21=5000}, local=\"192.0.2.1\", remotes=[\"192.0.2.2\"]}'
            guira fdb add 02:00:00:00:01:01 交换; guira reload");
    let (trunk, sent) = (a.wire(), frame(b.mac, BROADCAST, 0, 60));
    b.wire().send(&sent);
    trunk.expect(&[tagged(&sent, CUSTOMER_TAG, 10)]);

    let vlans = switch.ask("show vlans");
    let row = |index: usize| {
        ["name", "pvid", "untagged", "tagged"].map(|key| vlans["ports"][index][key].clone())
    };
    assert_eq!(
        json!(row(0)),
        json!(["p1", 5, [[5, 5]], [[10, 10], [20, 22]]])
    );
    assert_eq!(json!(row(1)), json!(["交换", 10, [[10, 10]], []]));
    let table = lab.sh("guira show vlans");
    for line in [
        "p1       5     5         10,20-22\n",
        "交换     10    10        none\n",
        "30 as tag 100\n",
        "20-21 as VNI 5000-5001\n",
    ] {
        assert!(table.contains(line), "{table}");
    }

    for (keys, phrase) in [
        ("x acess=1", "did you mean `access`"),
        ("x access=1 trunk=2", "both"),
        ("x table.slots=64", "no key of port x"),
        ("x members=p1", "p1 is a"),
        ("x name=p1", "already named"),
        (
            "x access=20 'vxlan={vni=1, local=\"192.0.2.1\", remotes=[]}'",
            "VLAN 20",
        ),
    ] {
        lab.run(&format!("guira port add {keys}"))
            .fails(1, &[phrase]);
    }

    let file = lab.sh("guira show config | tee now.toml");
    for part in [
        "ageing = \"60s\"",
        "isolated = true",
        "members = [\"p3\", \"p4\"]",
        "02:00:00:00:01:01",
    ] {
        assert!(file.contains(part), "{file}");
    }
    switch.stop();
    assert_eq!(lab.run("guira check now.toml").ok().err, "");
    let again = lab.launch("guira run --config now.toml");
    assert_eq!(
        (lab.sh("guira show config"), again.ask("show vlans")),
        (file, vlans)
    );
}

#[test]
fn a_station_is_found_and_removed_in_whichever_vlan_it_is() {
    const MAC: &str = "02:00:00:00:01:01";
    let lab = lab!();
    lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("--set port.p1.access=10");
    lab.sh(&format!("guira fdb add {MAC} p1; guira fdb add {MAC} dev p2 vlan 20 master static; guira fdb add 02:00:00:00:01:02 p2"));
    assert_eq!(
        switch.stations(MAC),
        [format!("{MAC} 10 p1"), format!("{MAC} 20 p2")]
    );
    for (words, filter) in [
        ("", ""),
        ("br br0 dev p2 vlan 20", "--port p2 --vlan 20"),
        (MAC, MAC),
    ] {
        assert_eq!(
            switch.ask(&format!("fdb show {words}")),
            switch.ask(&format!("show fdb {filter}"))
        );
    }
    lab.run(&format!("guira fdb del {MAC}"))
        .fails(1, &["VLANs 10, 20", "--vlan"]);
    lab.sh(&format!("guira fdb del {MAC} p2; guira fdb del {MAC}"));
    lab.run(&format!("guira fdb del {MAC}"))
        .fails(1, &["no entry"]);
    lab.run(&format!("guira fdb add {MAC} p2 --vlan 4095"))
        .fails(2, &["4094"]);
    assert_eq!(switch.stations(""), ["02:00:00:00:01:02 0 p2"]);
}
