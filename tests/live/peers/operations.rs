//! Ports with a peer in each command that takes a port, and the rules for their sockets.

use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use super::{assorted, await_up, launch};
use crate::harness::frames::{BROADCAST, frame, numbered, station};
use crate::harness::peers::vhost::{MERGEABLE, MODERN, PACKED};
use crate::harness::peers::{
    DgramPeer, FrontEnd, Link, MemifClient, StreamPeer, assert_gets, assert_passes, event,
    send_with,
};
use crate::harness::{Driver, Lab, Signal, wait_until};
use crate::pcap::{Packet, decode, encode};
use crate::support::number;

#[derive(Clone, Copy, Debug)]
enum Kind {
    Vhost,
    Memif,
    Stream,
    Dgram,
}

const KINDS: [Kind; 4] = [Kind::Vhost, Kind::Memif, Kind::Stream, Kind::Dgram];

impl Kind {
    /// The name of its port, and of that port's socket.
    fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn argument(self) -> String {
        let remote = if let Kind::Dgram = self {
            ",far.sock"
        } else {
            ""
        };
        format!("{0}:{0}.sock{remote}", self.name())
    }

    fn table(self) -> String {
        let keys = match self {
            Kind::Vhost | Kind::Memif => "path",
            Kind::Stream => "address",
            Kind::Dgram => "remote = 'far.sock', local",
        };
        format!(
            "[[port]]\nname = '{0}'\n{0} = {{ {keys} = '{0}.sock' }}\n",
            self.name()
        )
    }

    fn connect(self, lab: &Lab) -> Box<dyn Link> {
        let path = format!("{}.sock", self.name());
        match self {
            Kind::Vhost => Box::new(FrontEnd::start(
                lab,
                &path,
                MODERN | PACKED | MERGEABLE,
                256,
            )),
            Kind::Memif => Box::new(MemifClient::connect(lab, &path, 0, "").unwrap()),
            Kind::Stream => Box::new(StreamPeer::connect(lab, &path)),
            Kind::Dgram => Box::new(DgramPeer::open(lab, "far.sock", &path)),
        }
    }
}

#[test]
fn each_kind_is_added_captured_and_removed() {
    let mut lab = lab!();
    lab.mtu = 9000;
    let [host] = lab.hosts([Driver::Packet]);
    let (switch, mut wire) = (lab.start(""), host.wire());
    for kind in KINDS {
        let name = kind.name();
        // The path is relative to the command's folder, which is not the switch's.
        let argument = kind.argument().replace(':', ":../").replace(',', ",../");
        lab.sh(&format!(
            "mkdir -p other; cd other; guira port add {argument}"
        ));
        let mut peer = kind.connect(&lab);
        await_up(&switch, &[&name]);
        let frames = [
            assorted(station(7), host.mac, 9000),
            assorted(host.mac, station(7), 9000),
        ];
        let options = format!("--port {name} --count {} -w both.pcap", 2 * frames[0].len());
        let mut capture = lab.spawn(&format!("exec guira capture {options}"));
        capture.await_log("capturing");
        assert_passes(&mut *peer, &mut [&mut wire], &frames[0]);
        assert_passes(&mut wire, &mut [&mut *peer], &frames[1]);
        capture.wait().ok();
        let recorded = decode(&lab.folder.read("both.pcap"));
        assert!(
            recorded
                .iter()
                .map(|packet| &packet.data)
                .eq(frames.iter().flatten())
        );
        lab.sh(&format!("guira port del {name}; test ! -e {name}.sock"));
    }
}

#[test]
fn a_reload_keeps_the_connections_that_it_does_not_change() {
    let lab = lab!();
    let configure = |kinds: &[Kind], rest: &str| {
        let tables: String = kinds.iter().map(|kind| kind.table()).collect();
        lab.folder.write("c.toml", tables + rest);
    };
    configure(&KINDS[..2], "");
    let switch = lab.launch("guira run --config c.toml");
    let [mut a, mut b] = [Kind::Vhost, Kind::Memif].map(|kind| kind.connect(&lab));
    configure(&KINDS, "[table]\nageing = '100s'");
    lab.sh("guira reload");
    let [mut c, mut d] = [Kind::Stream, Kind::Dgram].map(|kind| kind.connect(&lab));
    await_up(&switch, &["vhost", "memif", "stream", "dgram"]);
    let frames = assorted(station(1), BROADCAST, 9000);
    assert_passes(&mut *a, &mut [&mut *b, &mut *c, &mut *d], &frames);

    configure(&KINDS[1..], "");
    lab.sh("guira reload; test ! -e vhost.sock");
    assert_passes(&mut *d, &mut [&mut *b, &mut *c], &frames);
    assert_eq!(switch.port("memif")["peer"]["connections"], 1);
    switch.process.signal(Signal::TERM);
    switch.process.wait().ok();
    lab.sh("test ! -e memif.sock -a ! -e stream.sock -a ! -e dgram.sock");
}

#[test]
fn a_replay_waits_for_its_peer_and_loses_nothing_to_a_slow_one() {
    let lab = lab!();
    let frames = [
        assorted(station(1), station(2), 9000),
        numbered(station(1), station(2), 3000),
    ]
    .concat();
    let packets: Vec<_> = frames
        .iter()
        .map(|frame| Packet::whole(0, frame.clone()))
        .collect();
    lab.folder.write("in.pcap", encode(&packets));
    for kind in &KINDS[..3] {
        let replay = lab.spawn(&format!(
            "exec guira replay in.pcap --to {} --topspeed",
            kind.argument()
        ));
        wait_until("its socket", || {
            lab.folder.path(&format!("{}.sock", kind.name())).exists()
        });
        std::thread::sleep(Duration::from_millis(100));
        let mut peer = kind.connect(&lab);
        assert_gets(&mut *peer, &frames);
        replay.wait().ok();
    }
}

#[test]
fn bench_wire_tests_a_switch_over_each_kind_that_guira_has_both_ends_of() {
    let lab = lab!();
    lab.sh("ip link set lo up");
    for (ports, tester) in [
        (
            "memif:m.sock memif:m.sock,id=1",
            "memif-client:m.sock memif-client:m.sock,id=1,queues=2",
        ),
        (
            "stream:a.sock stream-client:127.0.0.1:5000",
            "stream-client:a.sock stream:127.0.0.1:5000",
        ),
        (
            "dgram:a.sock,b.sock dgram:[::1]:5001,[::1]:5002",
            "dgram:b.sock,a.sock dgram:[::1]:5002,[::1]:5001",
        ),
    ] {
        lab.sysctl("net/ipv6/conf/lo/disable_ipv6", "0");
        let switch = lab.launch(&format!("guira run {ports}"));
        let load = "--tests overload --sizes 64,9000 --hosts 100 --gbps 0.005 --seconds 0.2";
        let result = lab
            .run(&format!("guira bench wire {tester} {load} --json"))
            .json();
        for size in result["sizes"].as_array().unwrap() {
            assert!(number(size, "/overload/sent") > 0);
            assert_eq!(
                size["overload"]["sent"], size["overload"]["delivered"],
                "{ports}"
            );
        }
        assert!(number(&switch.stop(), "/fdb/learned") >= 100);
    }
}

#[test]
fn sockets_are_their_owners_until_a_group_is_given() {
    let lab = lab!("setpriv");
    lab.sh(r#"install "$(command -v guira)" guira; chmod 777 ."#);
    let ports =
        "vhost:a.sock memif:b.sock stream:c.sock dgram:d.sock,e.sock vhost:g.sock,group=65534";
    let mut switch = lab.launch(&format!(
        "guira run {ports} memif:@own memif:@open,group=65534"
    ));
    for (name, mode, group) in [
        ("a", 0o600, 0),
        ("b", 0o600, 0),
        ("c", 0o600, 0),
        ("d", 0o600, 0),
        ("g", 0o660, 65534),
    ] {
        let file = lab.folder.path(&format!("{name}.sock")).metadata().unwrap();
        assert_eq!((file.mode() & 0o777, file.gid()), (mode, group));
    }
    // An abstract socket has no mode, so the switch checks who calls.
    let nobody = "setpriv --reuid=65534 --regid=65534 --clear-groups --pdeathsig keep";
    let _client = lab.spawn(&format!(
        "exec {nobody} ./guira run memif-client:@own memif-client:@open --control other.sock"
    ));
    await_up(&switch, &["open"]);
    switch
        .process
        .await_log("another user's program was turned away");
    assert_eq!(switch.port("own")["peer"]["connections"], 0);
}

#[test]
fn a_stale_socket_is_replaced_and_a_live_one_or_a_file_is_refused() {
    let lab = lab!();
    let ports = KINDS.map(Kind::argument).join(" ");
    let killed = lab.launch(&format!("guira run {ports}"));
    killed.process.signal(Signal::KILL);
    killed.process.wait();
    let switch = lab.launch(&format!("guira run {ports}"));
    let (mut a, mut b) = (Kind::Vhost.connect(&lab), Kind::Stream.connect(&lab));
    for kind in KINDS {
        lab.run(&format!(
            "guira run {} vhost:new.sock --control other.sock",
            kind.argument()
        ))
        .fails(1, &[&format!("{}.sock", kind.name()), "stop that program"]);
    }
    lab.run("echo kept > notes; guira run vhost:notes vhost:new.sock --control other.sock")
        .fails(1, &["notes", "move it"]);
    lab.sh("grep -q kept notes; test ! -e new.sock");
    await_up(&switch, &["vhost", "stream"]);
    assert_passes(
        &mut *a,
        &mut [&mut *b],
        &numbered(station(1), station(2), 10),
    );
    assert_eq!(switch.port("vhost")["peer"]["connections"], 1);
}

#[test]
fn a_memif_client_needs_a_free_id_and_its_secret() {
    let lab = lab!();
    let switch = launch(
        &lab,
        &[
            "name = 'a', memif = { path = 'm.sock', id = 1, secret = 'sesame' }",
            "name = 'b', memif = { path = 'm.sock', id = 2 }",
        ],
    );
    let connect = |id, secret| MemifClient::connect(&lab, "m.sock", id, secret);
    let (mut a, mut b) = (connect(1, "sesame").unwrap(), connect(2, "").unwrap());
    for (id, secret, reason) in [
        (1, "", "secret"),
        (1, "sesam", "secret"),
        (3, "", "no port"),
        (2, "", "already"),
    ] {
        let refusal = connect(id, secret).err().unwrap();
        assert!(refusal.contains(reason), "{refusal}");
    }
    await_up(&switch, &["a", "b"]);
    assert_passes(&mut a, &mut [&mut b], &numbered(station(1), station(2), 10));
    assert!(
        !lab.sh("guira show ports; guira show ports --json")
            .contains("sesame")
    );
}

#[test]
fn a_switch_whose_peers_are_idle_sleeps_and_wakes_for_each() {
    let lab = lab!();
    let switch = lab.launch(&format!(
        "guira run {}",
        KINDS.map(Kind::argument).join(" ")
    ));
    let mut peers = KINDS.map(|kind| kind.connect(&lab));
    await_up(&switch, &["vhost", "memif", "stream", "dgram"]);
    let script = format!(
        "awk '{{ sum += $1 }} END {{ printf \"%d\", sum / 1e6 }}' /proc/{}/task/*/schedstat",
        switch.process.id()
    );
    let running_milliseconds = || lab.sh(&script).parse::<u64>().unwrap();
    let before = running_milliseconds();
    for serial in 0..8 {
        std::thread::sleep(Duration::from_millis(120));
        peers.rotate_left(1);
        let [from, a, b, c] = &mut peers;
        let frames = [frame(station(serial), BROADCAST, serial, 60)];
        assert_passes(&mut **from, &mut [&mut **a, &mut **b, &mut **c], &frames);
    }
    // A worker that polled would have run for most of that second.
    assert!(running_milliseconds() - before < 100);
}

#[test]
fn a_stream_that_stalls_inside_a_frame_gets_the_rest_when_it_reads_again() {
    let lab = lab!();
    let switch = lab.launch("guira run stream:a.sock stream:b.sock");
    let [mut a, mut b] = ["a.sock", "b.sock"].map(|path| StreamPeer::connect(&lab, path));
    await_up(&switch, &["a", "b"]);
    let frames: Vec<_> = (0..12)
        .map(|serial| frame(station(1), station(2), serial, 60_001))
        .collect();
    frames.iter().for_each(|frame| a.put(frame));
    wait_until("every frame to be sent or lost", || {
        let port = switch.port("b");
        number(&port, "/tx") + number(&port, "/tx_dropped_by/full") == 12
    });
    let sent = number(&switch.port("b"), "/tx") as usize;
    assert!(sent < 12);
    assert_gets(&mut b, &frames[..sent]);
}

#[test]
fn descriptors_that_come_with_frames_are_not_kept() {
    let lab = lab!();
    let switch = lab.launch("guira run dgram:a.sock,far.sock stream:b.sock");
    let (mut a, mut b) = (
        DgramPeer::open(&lab, "far.sock", "a.sock"),
        StreamPeer::connect(&lab, "b.sock"),
    );
    await_up(&switch, &["a", "b"]);
    let open = || {
        std::fs::read_dir(format!("/proc/{}/fd", switch.process.id()))
            .unwrap()
            .count()
    };
    let (before, [last, other]) = (
        open(),
        [60, 61].map(|len| frame(station(1), station(2), 0, len)),
    );
    for _ in 0..50 {
        send_with(&a.0, &other, &[event().as_fd()]);
        a.put(&last);
        while b.get() != last {}
    }
    assert!(open() <= before);
}

#[test]
fn datagrams_that_overflow_the_socket_are_counted() {
    let lab = lab!();
    lab.sh("ip link set lo up");
    let switch = lab.launch("guira run dgram:127.0.0.1:5000,127.0.0.1:5001 stream:b.sock");
    await_up(&switch, &["dgram-5000"]);
    let socket = lab.within(|| std::net::UdpSocket::bind("127.0.0.1:5001").unwrap());
    let long = frame(station(1), station(2), 0, 60_000);
    switch.process.signal(Signal::STOP);
    for _ in 0..900 {
        socket.send_to(&long, "127.0.0.1:5000").unwrap();
    }
    switch.process.signal(Signal::CONT);
    wait_until("every frame to be received or dropped", || {
        let port = switch.port("dgram-5000");
        number(&port, "/rx") + number(&port, "/rx_dropped") == 900
    });
    assert!(number(&switch.port("dgram-5000"), "/rx_dropped") > 0);
}
