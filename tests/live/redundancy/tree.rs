//! Rings of two Guira switches and one of another make.

use super::{assert_broadcasts_arrive_once, cable, decode, node, role, run};
use crate::harness::{Host, Lab, OpenVswitch, Switch, Wire, wait_until};

/// The shortest times that the standard allows, so that classic STP takes seconds.
const TIMES: &str = "max_age = 6\nforward_delay = 4";

/// Switch 2 of a ring. Its address is the highest, and its port `to0` leads to switch 0.
trait Neighbour {
    fn set_priority(&self, priority: u16);
    /// As Guira prints it.
    fn root(&self) -> String;
    fn role(&self, port: &str) -> String;
}

impl Neighbour for OpenVswitch<'_> {
    fn set_priority(&self, priority: u16) {
        self.vsctl(&format!(
            "set bridge br0 other_config:rstp-priority={priority}"
        ));
    }

    fn root(&self) -> String {
        let id = self.vsctl("--if-exists get bridge br0 rstp_status:rstp_root_id");
        id.trim().trim_matches('"').replacen('.', "", 1)
    }

    fn role(&self, port: &str) -> String {
        let status = self.vsctl(&format!(
            "--if-exists get port {port} rstp_status:rstp_port_role rstp_status:rstp_port_state"
        ));
        status
            .to_lowercase()
            .replace('"', "")
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    }
}

/// The Linux bridge `br0`.
impl Neighbour for Lab {
    fn set_priority(&self, priority: u16) {
        self.sh(&format!("ip link set br0 type bridge priority {priority}"));
    }

    fn root(&self) -> String {
        // Some versions of `ip` print the bridge's own identifier as its root's, so this asks a port.
        let id = self.link("to0")["linkinfo"]["info_slave_data"]["root_id"].take();
        let (priority, address) = id.as_str().unwrap().split_once('.').unwrap();
        let octets: String = address
            .split(':')
            .map(|octet| format!("{octet:0>2}"))
            .collect();
        format!("{priority}.{octets}")
    }

    fn role(&self, port: &str) -> String {
        let port = self.link(port)["linkinfo"]["info_slave_data"].take();
        let is_root = port["no"]
            == format!(
                "{:#x}",
                self.link("br0")["linkinfo"]["info_data"]["root_port"]
                    .as_u64()
                    .unwrap()
            );
        match port["state"].as_str().unwrap() {
            "blocking" => "alternate discarding".to_owned(),
            state => format!("{} {state}", if is_root { "root" } else { "designated" }),
        }
    }
}

fn ring() -> [(Lab, Host); 3] {
    let nodes = [0, 1, 2].map(|number| node(number + 1));
    for (one, other) in [(0, 1), (0, 2), (1, 2)] {
        cable(
            (&nodes[one].0, &format!("to{other}")),
            (&nodes[other].0, &format!("to{one}")),
        );
    }
    nodes
}

fn toml(number: usize, priority: u16) -> String {
    let ports = [
        "{ name = 'p1' }, { name = 'to1', driver = 'packet' }, { name = 'to2', driver = 'xdp' }",
        "{ name = 'p2' }, { name = 'to0', driver = 'socket' }, { name = 'to2', driver = 'packet' }",
    ];
    format!(
        "port = [{}]\nbridge.address = '02:00:00:00:01:0{number}'\n[stp]\nenabled = true\npriority = {priority}\n{TIMES}",
        ports[number]
    )
}

/// All links cost the same. So the link opposite the root is closed, at the end with the higher identifier.
fn wanted(priorities: [u16; 3], switch: usize, towards: usize) -> &'static str {
    let id = |switch: usize| (priorities[switch], switch);
    let root = (0..3).min_by_key(|switch| id(*switch)).unwrap();
    if towards == root {
        "root forwarding"
    } else if id(switch) < id(towards) {
        "designated forwarding"
    } else {
        "alternate discarding"
    }
}

/// Makes each switch the root in turn, starting with the first, and then breaks the ring.
fn agrees_on_each_root(nodes: &[(Lab, Host); 3], neighbour: &dyn Neighbour, protocol: &str) {
    let [(first, _), (second, _), (third, _)] = nodes;
    let heard = [
        (first, "to2"),
        (second, "to2"),
        (third, "to0"),
        (third, "to1"),
    ]
    .map(|(lab, port)| Wire::open(lab, port));
    let mut priorities = [32_768; 3];
    let switches: [Switch<'_>; 2] =
        [0, 1].map(|number| run(&nodes[number].0, &toml(number, 32_768), ""));
    let hosts = nodes.each_ref().map(|(_, host)| host);
    for (root, priority) in [(0, 32_768), (2, 8192), (1, 4096)] {
        priorities[root] = priority;
        if let Some(switch) = switches.get(root) {
            nodes[root].0.folder.write("c.toml", toml(root, priority));
            switch.ask("reload");
        } else {
            neighbour.set_priority(priority);
        }
        let id = format!("{priority:04x}.02000000010{root}");
        for (switch, towards) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
            let (port, wanted) = (format!("to{towards}"), wanted(priorities, switch, towards));
            wait_until(
                &format!("{port} of switch {switch} to be {wanted} under {id}"),
                || match switches.get(switch) {
                    Some(switch) => {
                        role(switch, &port) == wanted && switch.ask("show stp")["root"] == id
                    }
                    None => neighbour.role(&port) == wanted && neighbour.root() == id,
                },
            );
        }
        assert_broadcasts_arrive_once(&hosts);
    }
    let ports = switches[1].ask("show stp")["ports"].take();
    assert_eq!(
        [&ports[1]["protocol"], &ports[2]["protocol"]],
        ["rstp", protocol]
    );
    assert_eq!([&ports[0]["edge"], &ports[2]["edge"]], [true, false]);

    let frames = heard.iter().flat_map(Wire::drain).collect();

    // The neighbour's way to the root was direct, and is now through the first switch.
    second.sh("ip link set to2 down");
    wait_until("the ring to mend", || {
        role(&switches[0], "to2") == "designated forwarding"
    });
    assert_broadcasts_arrive_once(&hosts);
    for switch in switches {
        assert_eq!(switch.stop()["dropped"]["malformed_control"], 0);
    }

    let fields = [
        "eth.src",
        "stp.version",
        "stp.root.hw",
        "stp.root.cost",
        "stp.flags.tc",
    ];
    let bpdus = decode(first, frames, &fields);
    let version = if protocol == "stp" { "0" } else { "2" };
    assert!(
        bpdus
            .iter()
            .filter(|(bpdu, _)| bpdu[0] == "02:00:00:00:01:00" && bpdu[1] == version)
            .count()
            > 2
    );
    for (bpdu, trace) in bpdus {
        let (root, flags) = match &*bpdu[2] {
            "" => ("notification".to_owned(), false),
            root => (
                format!(".{} at cost {}", root.replace(':', ""), bpdu[3]),
                ["1", "True"].contains(&&*bpdu[4]),
            ),
        };
        assert!(
            trace.contains(&root) && trace.contains(", topology change") == flags,
            "{bpdu:?} {trace}"
        );
    }
}

#[test]
fn a_ring_with_open_vswitch_agrees_on_each_root() {
    let _needs = lab!("ovs-vswitchd", "tshark");
    let nodes = ring();
    let peer = OpenVswitch::start(&nodes[2].0, "");
    peer.vsctl(
        "add-br br0 -- set bridge br0 datapath_type=netdev rstp_enable=true other_config:rstp-address=02:00:00:00:01:02 \
         -- add-port br0 p3 -- add-port br0 to0 -- add-port br0 to1",
    );
    agrees_on_each_root(&nodes, &peer, "rstp");
}

#[test]
fn a_ring_with_a_linux_bridge_agrees_on_each_root_by_classic_stp() {
    let _needs = lab!("tshark");
    let nodes = ring();
    nodes[2].0.sh(
        "ip link add br0 up address 02:00:00:00:01:02 type bridge stp_state 1 max_age 600 forward_delay 400 mcast_snooping 0
         for port in p3 to0 to1; do ip link set $port master br0; bridge link set dev $port cost 2000; done",
    );
    agrees_on_each_root(&nodes, &nodes[2].0, "stp");
}
