//! The demo, the example configuration and the systemd unit in `configs`.

use crate::harness::frames::{BROADCAST, numbered};
use crate::harness::{Driver, Wire, assert_carries};

#[test]
fn the_demo_pings_and_leaves_nothing_behind_even_when_it_fails() {
    let lab = lab!("ping");
    let demo = |guira: &str| {
        let process = lab.spawn(&format!(
            "mkdir -p scratch; TMPDIR=$PWD/scratch GUIRA={guira} exec $PROJECT/configs/demo.sh"
        ));
        let prefix = format!("guira-demo-{}-", process.id());
        let ran = process.wait();
        assert!(!lab.sh("ip netns list").contains(&prefix));
        assert_eq!(lab.sh("ls -A scratch"), "");
        ran
    };
    let out = demo("guira").ok().out;
    assert!(
        out.contains(" 0% packet loss") && out.contains("forwarded"),
        "{out}"
    );
    demo("false").fails(1, &["did not start"]);
}

#[test]
fn the_example_configuration_runs() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    lab.sh("ip link set p1 down; ip link set p1 name eth1 up
         ip link set p2 down; ip link set p2 name eth2 up");
    let switch = lab.launch("guira run --config $PROJECT/configs/live.toml");
    for (name, driver) in [("uplink", "packet"), ("fast", "xdp"), ("guest", "tap")] {
        switch.await_port(name, "/state", "up");
        assert_eq!(switch.port(name)["driver"], driver);
    }
    let frames = numbered(a.mac, BROADCAST, 10);
    assert_carries(&a.wire(), &[&b.wire(), &Wire::open(&lab, "tap0")], &frames);
}

#[test]
fn systemd_accepts_the_unit() {
    let lab = lab!("systemd-analyze");
    let ran = lab.run(
        r#"sed "s|/usr/local/bin/guira|$(command -v guira)|" $PROJECT/configs/guira.service > guira.service
           systemd-analyze verify --man=no ./guira.service"#,
    );
    // An unknown key is only a warning.
    let complaints = ran.ok().err;
    assert!(!complaints.contains("guira.service"), "{complaints}");
}
