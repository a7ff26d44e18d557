//! VLANs: against Open vSwitch, and with offloaded frames.

use fastrand::Rng;

use crate::harness::frames::{BROADCAST, Frame, frame, station, tagged};
use crate::harness::{Driver, OpenVswitch, assert_connected, await_path, wait_until};
use crate::pcap::{Packet, decode, encode};

const PORTS: usize = 6;
const VLANS: [u16; 4] = [10, 20, 30, 4094];

/// What leaves each of Open vSwitch's dummy ports, which are fed one frame at a time and write captures.
fn switch(peer: &OpenVswitch<'_>, ports: &[Port], traffic: &[(usize, Frame)]) -> Vec<Vec<Frame>> {
    let add = |(n, port): (usize, &Port)| {
        format!(
            "-- add-port br0 p{n} {} -- set interface p{n} type=dummy options:tx_pcap=$PWD/ovs{n}.pcap ",
            port.ovs
        )
    };
    let added: String = ports.iter().enumerate().map(add).collect();
    peer.lab.sh("rm -f ovs?.pcap");
    peer.vsctl(&format!(
        "add-br br0 -- set bridge br0 datapath_type=dummy {added}"
    ));
    for (port, frame) in traffic {
        let Some(frame) = ports[*port]
            .translate
            .map_or(Some(frame.clone()), |pair| translated(frame.clone(), pair))
        else {
            continue;
        };
        let hex: String = frame.iter().map(|byte| format!("{byte:02x}")).collect();
        peer.call("dpif-netdev/pmd-stats-clear", &[]);
        peer.call("netdev-dummy/receive", &[&format!("p{port}"), &hex]);
        wait_until("the frame to be switched", || {
            peer.call("dpif-netdev/pmd-stats-show", &[])
                .contains("packets received: 1\n")
        });
        // Its cached flows would otherwise lag behind a station's move.
        peer.call("revalidator/purge", &[]);
    }
    peer.vsctl("del-br br0");
    let sent_by = |(n, port): (usize, &Port)| {
        let frames = frames_in(&peer.lab.folder.read(&format!("ovs{n}.pcap"))).into_iter();
        match port.translate {
            Some([wire, own]) => frames
                .filter_map(|frame| translated(frame, [own, wire]))
                .collect(),
            None => frames.collect(),
        }
    };
    ports.iter().enumerate().map(sent_by).collect()
}

fn frames_in(file: &[u8]) -> Vec<Frame> {
    // Open vSwitch counts microseconds, which makes no difference here.
    let file = [&encode(&[])[..], &file[24..]].concat();
    decode(&file)
        .into_iter()
        .map(|packet| packet.data)
        .collect()
}

struct Port {
    guira: String,
    ovs: String,
    /// A VLAN on the wire and the switch's own for it. Open vSwitch cannot translate, so the test does that for it.
    translate: Option<[u16; 2]>,
}

/// Gives a frame in VLAN `from` the number `to`. One that has that number already is not for this port.
fn translated(mut frame: Frame, [from, to]: [u16; 2]) -> Option<Frame> {
    let control = u16::from_be_bytes([frame[14], frame[15]]);
    match is_tagged(&frame).then_some(control & 0xfff) {
        Some(vlan) if vlan == from => {
            frame[14..16].copy_from_slice(&(control & !0xfff | to).to_be_bytes())
        }
        Some(vlan) if vlan == to => return None,
        _ => {}
    }
    Some(frame)
}

fn random_port(random: &mut Rng) -> Port {
    let own = VLANS[random.usize(..3)];
    let mut list: Vec<u16> = VLANS.into_iter().filter(|_| random.bool()).collect();
    list.push(VLANS[random.usize(..4)]);
    list.sort();
    list.dedup();
    let spelled = list
        .iter()
        .map(u16::to_string)
        .collect::<Vec<_>>()
        .join(",");
    let mut translate = None;
    let (guira, ovs) = match random.u8(..9) {
        0 => (String::new(), String::new()),
        1 | 2 => (format!("access = {own}"), format!("tag={own}")),
        3 => (format!("trunk = [{spelled}]"), format!("trunks={spelled}")),
        4 => (
            format!("trunk = [0,{spelled}]"),
            format!("trunks=0,{spelled}"),
        ),
        5 => (
            format!("native = {own}\ntrunk = [{spelled}]"),
            format!("vlan_mode=native-untagged tag={own} trunks={spelled}"),
        ),
        6 => (
            format!("native = {own}\nnative_tagged = true\ntrunk = [{spelled}]"),
            format!("vlan_mode=native-tagged tag={own} trunks={spelled}"),
        ),
        7 => {
            translate = Some([4094, own]);
            let others: String = list
                .iter()
                .filter(|vlan| ![4094, own].contains(vlan))
                .map(|vlan| format!(",{vlan}"))
                .collect();
            (
                format!("trunk = [{spelled}]\ntranslate = {{ 4094 = {own} }}"),
                format!("trunks={own}{others}"),
            )
        }
        _ => (
            format!("tunnel = {own}"),
            format!("vlan_mode=dot1q-tunnel tag={own}"),
        ),
    };
    Port {
        guira,
        ovs,
        translate,
    }
}

fn random_frame(random: &mut Rng, serial: u32, ports: &[Port]) -> (usize, Frame) {
    let host = random.u32(1..12);
    let port = if random.u8(..10) == 0 {
        random.usize(..PORTS)
    } else {
        host as usize % PORTS
    };
    let to = [BROADCAST, [1, 0, 0x5e, 1, 2, 3]]
        .get(random.usize(..8))
        .copied()
        .unwrap_or(station(random.u32(1..13)));
    let mut frame = frame(station(host), to, serial, random.usize(64..100));
    let tunnel = ports[port].guira.contains("tunnel");
    let tags = [0, 0, 1, 1, 1, 2][random.usize(..if tunnel { 5 } else { 6 })];
    for _ in 0..tags {
        let vlan = if tags == 1 && !tunnel && random.u8(..6) == 0 {
            0
        } else {
            VLANS[random.usize(..4)]
        };
        frame = tagged(
            &frame,
            [0x8100, 0x88a8][random.usize(..2)],
            random.u16(..8) << 13 | vlan,
        );
    }
    (port, frame)
}

fn is_tagged(frame: &Frame) -> bool {
    [[0x81, 0], [0x88, 0xa8]].contains(&[frame[12], frame[13]])
}

/// Takes out two differences that docs/migrating.md lists. The traffic avoids the others.
fn reconcile(port: &Port, ours: &mut Vec<Frame>, theirs: &mut Vec<Frame>) {
    for inner_tagged in ours.extract_if(.., |frame| {
        port.guira.contains("access") && is_tagged(frame)
    }) {
        theirs.retain(|frame| !frame.ends_with(&inner_tagged[20..]));
    }
    for empty_tagged in ours
        .iter_mut()
        .filter(|frame| is_tagged(frame) && frame[14..16] == [0, 0])
    {
        empty_tagged.drain(12..16);
    }
}

#[test]
fn random_configurations_give_each_port_what_open_vswitch_gives_it() {
    let lab = lab!("ovs-vswitchd");
    let (peer, mut compared) = (
        OpenVswitch::start(&lab, "--enable-dummy --disable-system"),
        0,
    );
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let ports: Vec<_> = (0..PORTS).map(|_| random_port(&mut random)).collect();
        let traffic: Vec<_> = (0..300)
            .map(|serial| random_frame(&mut random, serial, &ports))
            .collect();
        let config: String = ports
            .iter()
            .enumerate()
            .map(|(n, port)| format!("[[port]]\nname = 'p{n}'\n{}\n", port.guira))
            .collect();
        lab.folder.write("c.toml", &config);
        for port in 0..PORTS {
            let own = (0..).zip(&traffic).filter(|(_, (from, _))| *from == port);
            let packets: Vec<_> = own
                .map(|(time, (_, data))| Packet {
                    time,
                    wire_len: data.len() as u32,
                    data: data.clone(),
                })
                .collect();
            lab.folder
                .write(&format!("in{port}.pcap"), encode(&packets));
        }
        lab.sh("guira replay in?.pcap --config c.toml --out .");
        for (n, mut theirs) in switch(&peer, &ports, &traffic).into_iter().enumerate() {
            let mut ours = frames_in(&lab.folder.read(&format!("p{n}.pcap")));
            reconcile(&ports[n], &mut ours, &mut theirs);
            let first = (0..=ours.len())
                .map(|at| (ours.get(at), theirs.get(at)))
                .find(|(ours, theirs)| ours != theirs);
            let sources = |frame: Option<&Frame>| {
                traffic.iter().find(|(_, sent)| {
                    frame.is_some_and(|frame| sent.ends_with(&frame[frame.len() - 40..]))
                })
            };
            let sent = first.map(|(ours, theirs)| [ours, theirs].map(sources));
            assert!(
                first.is_none(),
                "seed {seed}, p{n}:\n{first:02x?}\nsent as\n{sent:02x?}\n{config}"
            );
            compared += ours.len();
        }
    }
    assert!(compared > 3000, "{compared}");
}

test_drivers!(offloaded_traffic_crosses_a_trunk: Packet, Xdp, Socket);
fn offloaded_traffic_crosses_a_trunk(driver: Driver) {
    for mode in ["access", "tunnel"] {
        let lab = lab!();
        let [a, b] = lab.hosts([Driver::Packet; 2]);
        lab.sh("ip link add t1 up mtu 1504 type veth peer name t2 mtu 1504; ip link set t2 up");
        let half = |n| {
            format!(
                "guira run p{n} {}:t{n} --set port.p{n}.{mode}=10 --set port.t{n}.trunk=10",
                driver.name()
            )
        };
        let _first = lab.launch(&half(1));
        let mut second = lab.spawn(&format!("exec {} --control second.sock", half(2)));
        second.await_log("ready:");
        await_path(&a, &b);
        a.go_online();
        b.go_online();
        assert_connected(&a, &b);
        assert!(lab.sh("guira show fdb").contains("   10 "));
    }
}
