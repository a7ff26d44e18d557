//! DPDK's virtio-user and memif drivers as peers. testpmd passes each ring's frames to a host's link.

use std::time::Duration;

use super::{assorted, await_up};
use crate::harness::frames::{BROADCAST, frame, station};
use crate::harness::peers::vhost::{MERGEABLE, MODERN};
use crate::harness::peers::{DgramPeer, FrontEnd, Link, MemifClient, StreamPeer, assert_passes};
use crate::harness::{Driver, Host, Lab, Process, Signal, wait_until};

/// Starts testpmd on these devices, with no huge pages.
fn testpmd(lab: &Lab, devices: &[&str], options: &str) -> Process {
    let cores = core_affinity::get_core_ids().unwrap();
    let core = cores[0].id;
    let devices: String = devices
        .iter()
        .map(|device| format!(" --vdev {device}"))
        .collect();
    lab.spawn(&format!(
        "RUNTIME_DIRECTORY=$PWD exec nice dpdk-testpmd --lcores 0@{core},1@{core} --no-huge -m 256 \
         --single-file-segments --no-pci --no-shconf --no-telemetry {devices} \
         -- --total-num-mbufs 8192 --no-flush-rx --no-mlockall --stats-period 1000 {options} >&2"
    ))
}

/// Sends probes until one arrives, and leaves none under way on any link.
fn await_path(from: &mut dyn Link, to: &mut [&mut dyn Link]) {
    let [probe, last] = [0, 1].map(|serial| frame(station(99), BROADCAST, serial, 60));
    wait_until("a probe to arrive", || {
        from.put(&probe);
        to[0].get_within(Duration::from_millis(20)).is_some()
    });
    from.put(&last);
    for link in to {
        while link.get() != last {}
    }
}

fn bridge_to(host: &Host) -> String {
    format!("net_pcap0,rx_iface_in={0},tx_iface={0}", host.port)
}

/// Checks frames both ways between testpmd's `device` on `port`, and a port of each other kind.
fn crosses(port: &str, device: &str, mode: &str, longest: usize) {
    let mut lab = lab!("dpdk-testpmd");
    lab.mtu = 9000;
    let behind = lab.host(Driver::Auto);
    let hosts = lab.hosts([Driver::Packet, Driver::Tap, Driver::Socket, Driver::Xdp]);
    let kernel = hosts.each_ref().map(Host::argument).join(" ");
    let sockets = "vhost:v.sock memif:m.sock stream:s.sock dgram:d.sock,far.sock";
    let switch = lab.launch(&format!("guira run {port} {kernel} {sockets}"));
    lab.plug(&hosts[1]);
    // DPDK's zero-copy receiver keeps only the first buffer of a chain (its bug 2018).
    let options = if device.contains("zero-copy") {
        "--mbuf-size 9400"
    } else {
        ""
    };
    let _testpmd = testpmd(&lab, &[device, &bridge_to(&behind)], options);
    let mut near = behind.wire();
    let mut links: Vec<Box<dyn Link>> = vec![
        Box::new(FrontEnd::start(&lab, "v.sock", MODERN | MERGEABLE, 256)),
        Box::new(MemifClient::connect(&lab, "m.sock", 0, "").unwrap()),
        Box::new(StreamPeer::connect(&lab, "s.sock")),
        Box::new(DgramPeer::open(&lab, "far.sock", "d.sock")),
    ];
    links.extend(hosts.iter().map(|host| Box::new(host.wire()) as _));
    await_up(
        &switch,
        &["ring", "v", "m", "s", "d", "p2", "p3", "p4", "p5"],
    );
    // testpmd's memif server refuses a client that calls before it has started its port.
    let faults = switch.port("ring")["peer"]["faults"].clone();
    let given = switch.port("ring")["mode"].to_string();
    assert!(given.contains(mode), "{given}");

    let mut all: Vec<&mut dyn Link> = links.iter_mut().map(|link| &mut **link as _).collect();
    await_path(&mut near, &mut all);
    assert_passes(
        &mut near,
        &mut all,
        &assorted(behind.mac, station(50), longest),
    );
    for (number, link) in (10..).zip(&mut all) {
        assert_passes(
            *link,
            &mut [&mut near],
            &assorted(station(number), behind.mac, longest),
        );
    }
    assert_eq!(switch.port("ring")["peer"]["faults"], faults);
    switch.stop();
}

fn virtio(options: &str, mode: &str, longest: usize) {
    let device = format!("net_virtio_user0,path=ring.sock,queue_size=256,{options}");
    crosses("vhost:ring.sock", &device, mode, longest);
}

#[test]
fn split() {
    virtio("in_order=0", "split", 9000);
}

#[test]
fn split_in_order() {
    virtio("in_order=1", "split", 9000);
}

#[test]
fn split_without_mergeable_buffers() {
    virtio("mrg_rxbuf=0,in_order=0", "split", 2048);
}

#[test]
fn packed() {
    virtio("packed_vq=1,in_order=0", "packed", 9000);
}

#[test]
fn packed_in_order() {
    virtio("packed_vq=1,in_order=1", "packed", 9000);
}

#[test]
fn packed_with_testpmd_listening() {
    let device = "net_virtio_user0,path=ring.sock,server=1,packed_vq=1";
    crosses("vhost-client:ring.sock", device, "packed", 9000);
}

#[test]
fn memif_with_testpmd_as_client_on_an_abstract_socket() {
    let device = "net_memif0,role=client,socket=ring,secret=sesame";
    crosses("memif:@ring,secret=sesame", device, "server", 9000);
}

#[test]
fn memif_with_testpmd_as_server() {
    let device = "net_memif0,role=server,socket=$PWD/ring.sock,socket-abstract=no,secret=sesame";
    crosses(
        "memif-client:ring.sock,secret=sesame",
        device,
        "client",
        9000,
    );
}

#[test]
fn memif_with_testpmd_in_zero_copy_mode() {
    let device = "net_memif0,role=client,socket=$PWD/ring.sock,socket-abstract=no,zero-copy=yes";
    crosses("memif:ring.sock", device, "server", 9000);
}

#[test]
fn several_queues_carry_every_flow_and_either_side_may_restart() {
    let lab = lab!("dpdk-testpmd");
    for (port, device) in [
        (
            "vhost-client:ring.sock",
            "net_virtio_user0,path=ring.sock,server=1,queues=2",
        ),
        (
            "memif-client:@ring,queues=2",
            "net_memif0,role=server,socket=ring",
        ),
    ] {
        let start = || lab.launch(&format!("guira run {port} stream:far.sock"));
        let reflect = || testpmd(&lab, &[device], "--forward-mode macswap --rxq 2 --txq 2");
        let (mut switch, mut peer) = (start(), reflect());
        for round in 0..3 {
            let mut far = StreamPeer::connect(&lab, "far.sock");
            await_up(&switch, &["ring", "far"]);
            wait_until("two queues", || {
                switch.port("ring")["mode"].to_string().contains("2 queues")
            });
            // testpmd sends each frame back, with its addresses swapped.
            wait_until("an answer", || {
                far.put(&frame(station(1), station(2), 0, 61));
                far.get_within(Duration::from_millis(20)).is_some()
            });
            for flow in 0..64 {
                far.put(&frame(station(100 + flow), station(2), flow, 60));
                let answer = std::iter::repeat_with(|| far.get()).find(|got| got.len() == 60);
                assert_eq!(
                    answer,
                    Some(frame(station(2), station(100 + flow), flow, 60))
                );
            }
            if round == 0 {
                switch.process.signal(Signal::KILL);
                switch.process.wait();
                switch = start();
            } else {
                drop((peer, far));
                switch.await_port("ring", "/state", "down");
                switch.await_port("far", "/state", "down");
                lab.sh("rm -f ring.sock");
                peer = reflect();
            }
        }
    }
}
