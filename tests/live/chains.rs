//! Snooping through three switches in a row, with a chain of Linux bridges as the oracle.
#![allow(
    unsafe_code,
    reason = "the standard library cannot join a group by source"
)]

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use etherparse::PacketBuilder;
use fastrand::Rng;

use crate::harness::frames::{BROADCAST, Frame, frame, igmp_v1_report};
use crate::harness::{Driver, Host, Lab, PATIENCE, Process, Wire, wait_until};
use crate::support::number;

/// Hosts of all versions join the first two with no sources. Those of the latest version join the next two, for any
/// source or for a list.
const GROUPS: [&str; 6] = [
    "239.1.0.1",
    "ff05::1:1",
    "232.1.0.2",
    "ff3e::8000:2",
    "239.1.0.3",
    "ff05::1:3",
];
/// From this group on, hosts also exclude sources, and older hosts meet others' lists. A chain of Linux bridges then
/// fails some listeners, so it is no oracle. Only a chain of Guira alone is judged there, by the hosts' filters.
const MIXED: u8 = 4;
const SOURCES: u8 = 3;
/// Each host's IGMP and MLD versions. Hosts `2n` and `2n + 1` are on switch `n`.
const VERSIONS: [(u8, u8); 6] = [(3, 2), (2, 1), (3, 2), (1, 1), (3, 2), (3, 2)];
const SENDERS: [usize; 3] = [0, 3, 5];

/// What a host wants of a group: the sources whose bits are set, or all but those.
#[derive(Clone, Copy, Debug)]
struct Filter {
    excludes: bool,
    sources: u8,
}

fn source(group: IpAddr, number: u8) -> IpAddr {
    let prefix = if group.is_ipv4() {
        "192.0.2.10"
    } else {
        "2001:db8::10"
    };
    format!("{prefix}{number}").parse().unwrap()
}

/// A `sockaddr_storage`.
fn stored(address: IpAddr) -> Vec<u8> {
    let mut bytes = match address {
        IpAddr::V4(ip) => [
            &(libc::AF_INET as u16).to_ne_bytes()[..],
            &[0; 2],
            &ip.octets(),
        ]
        .concat(),
        IpAddr::V6(ip) => [
            &(libc::AF_INET6 as u16).to_ne_bytes()[..],
            &[0; 6],
            &ip.octets(),
        ]
        .concat(),
    };
    bytes.resize(128, 0);
    bytes
}

/// The host's own stack reports the filter until the socket is dropped.
fn listen(host: &Host, group: IpAddr, filter: Filter) -> UdpSocket {
    let (any, level) = match group {
        IpAddr::V4(_) => ("0.0.0.0:0", libc::IPPROTO_IP),
        IpAddr::V6(_) => ("[::]:0", libc::IPPROTO_IPV6),
    };
    let socket = host.within(|| UdpSocket::bind(any).unwrap());
    let interface = (number(&host.link("eth0"), "/ifindex") as u32).to_ne_bytes();
    let set = |option, source: Option<IpAddr>| {
        let request = [
            &interface[..],
            &[0; 4],
            &stored(group),
            &source.map_or(Vec::new(), stored),
        ]
        .concat();
        let (fd, len) = (socket.as_raw_fd(), request.len() as u32);
        // SAFETY: the request is as long as stated, and outlives the call.
        let result = unsafe { libc::setsockopt(fd, level, option, request.as_ptr().cast(), len) };
        assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    };
    let mut option = libc::MCAST_JOIN_SOURCE_GROUP;
    if filter.excludes {
        set(libc::MCAST_JOIN_GROUP, None);
        option = libc::MCAST_BLOCK_SOURCE;
    }
    for number in (0..SOURCES).filter(|number| filter.sources >> number & 1 != 0) {
        set(option, Some(source(group, number)));
    }
    socket
}

/// A sender's position in the hosts, a group's in [`GROUPS`], and a source's number.
type Stream = [u8; 3];

fn datagram(from: &Host, stream: Stream) -> Frame {
    let group = GROUPS[usize::from(stream[1])].parse().unwrap();
    let packet = match (source(group, stream[2]), group) {
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            let [_, b, c, d] = group.octets();
            PacketBuilder::ethernet2(from.mac, [1, 0, 0x5e, b, c, d]).ipv4(
                source.octets(),
                group.octets(),
                9,
            )
        }
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            let [.., a, b, c, d] = group.octets();
            PacketBuilder::ethernet2(from.mac, [0x33, 0x33, a, b, c, d]).ipv6(
                source.octets(),
                group.octets(),
                9,
            )
        }
        _ => unreachable!(),
    };
    let mut frame = Vec::new();
    packet
        .udp(9, 9)
        .write(&mut frame, &[&[0; 20][..], b"stream", &stream].concat())
        .unwrap();
    frame
}

struct Chain {
    /// `G` for Guira and `L` for the Linux bridge.
    kinds: &'static str,
    hosts: Vec<Host>,
    /// The hosts' wires, and then both ends of each link between switches.
    wires: Vec<Wire>,
    sockets: BTreeMap<(usize, usize), UdpSocket>,
    _switches: Vec<Process>,
    _labs: [Lab; 3],
}

/// Each switch's one general query is its first, so that no later one can make up for a fault.
fn start_switch(lab: &Lab, kind: u8, ports: &[String], is_querier: bool) -> Option<Process> {
    if kind == b'G' {
        let mut process = lab.spawn(&format!(
            "exec guira run {} --set multicast.querier={is_querier} --set multicast.query_interval=1h --set multicast.leave_time=1s",
            ports.join(" ")
        ));
        process.await_log("ready:");
        return Some(process);
    }
    lab.sh("ip link add br0 type bridge mcast_igmp_version 3 mcast_mld_version 2 mcast_last_member_interval 50 \\
            mcast_startup_query_count 1 mcast_query_interval 360000");
    lab.sysctl("net/ipv6/conf/br0/disable_ipv6", "0");
    for port in ports {
        lab.sh(&format!("ip link set {port} master br0"));
    }
    lab.sh("ip link set br0 up; ip address add fe80::99/64 dev br0 nodad");
    wait_until("the bridge", || {
        lab.sh("bridge link").matches("forwarding").count() == ports.len()
    });
    lab.sh(&format!(
        "ip link set br0 type bridge mcast_querier {}",
        u8::from(is_querier)
    ));
    None
}

impl Chain {
    fn new(kinds: &'static str, querier: usize) -> Chain {
        let labs = [(); 3].map(|()| Lab::new(&[]).unwrap());
        let hosts: Vec<_> = (0..6)
            .map(|n| labs[n / 2].host_numbered(n as u8 + 1, Driver::Packet))
            .collect();
        let mut ports: Vec<Vec<_>> = hosts
            .chunks(2)
            .map(|own| own.iter().map(|host| host.port.clone()).collect())
            .collect();
        let mut wires: Vec<_> = hosts.iter().map(Host::wire).collect();
        for left in 0..2 {
            labs[left].sh(&format!(
                "ip link add right up type veth peer name left netns {}",
                labs[left + 1].name
            ));
            labs[left + 1].sh("ip link set left up");
            for (at, end) in [(left, "right"), (left + 1, "left")] {
                wait_until("a carrier", || labs[at].link(end)["operstate"] == "UP");
                wires.push(Wire::open(&labs[at], end));
                ports[at].push(end.to_owned());
            }
        }
        for (host, (igmp, mld)) in hosts.iter().zip(VERSIONS) {
            host.go_online();
            host.sysctl("net/ipv4/conf/eth0/force_igmp_version", &igmp.to_string());
            host.sysctl("net/ipv6/conf/eth0/force_mld_version", &mld.to_string());
            for key in [
                "4/conf/eth0/igmpv2",
                "4/conf/eth0/igmpv3",
                "6/conf/eth0/mldv1",
                "6/conf/eth0/mldv2",
            ] {
                host.sysctl(&format!("net/ipv{key}_unsolicited_report_interval"), "100");
            }
        }
        let start =
            |at: usize| start_switch(&labs[at], kinds.as_bytes()[at], &ports[at], at == querier);
        let switches = (1..=3)
            .filter_map(|after| start((querier + after) % 3))
            .collect();
        Chain {
            kinds,
            hosts,
            wires,
            sockets: BTreeMap::new(),
            _switches: switches,
            _labs: labs,
        }
    }

    /// Each wire's position with each stream that reaches it.
    fn deliveries(&self) -> BTreeSet<(usize, Stream)> {
        let mut seen = BTreeSet::new();
        let mut note = |at, frame: &Frame| {
            if let Some((before, stream)) = frame.split_last_chunk()
                && before.ends_with(b"stream")
            {
                seen.insert((at, *stream));
            }
        };
        for from in SENDERS {
            for (group, source) in (0..GROUPS.len() as u8)
                .flat_map(|group| (0..SOURCES).map(move |source| (group, source)))
            {
                self.wires[from].send(&datagram(&self.hosts[from], [from as u8, group, source]));
            }
            let marker = frame(self.hosts[from].mac, BROADCAST, 0, 60);
            self.wires[from].send(&marker);
            for at in (0..self.hosts.len()).filter(|at| *at != from) {
                let arrivals = std::iter::repeat_with(|| self.wires[at].receive());
                arrivals
                    .take_while(|frame| *frame != marker)
                    .for_each(|frame| note(at, &frame));
            }
        }
        for (at, wire) in self.wires.iter().enumerate().skip(self.hosts.len()) {
            wire.drain().iter().for_each(|frame| note(at, frame));
        }
        seen
    }
}

/// An IGMPv1 host takes up to ten seconds to answer any query, so the test plays its part.
fn is_v1((host, group): (usize, usize)) -> bool {
    VERSIONS[host].0 == 1 && !GROUPS[group].contains(':')
}

fn streams_match_the_linux_chain(seed: u64, querier: usize, mixes: [&'static str; 3]) {
    let _ = lab!("bridge");
    let mut random = Rng::with_seed(seed);
    let mut chains: Vec<_> = ["LLL"]
        .into_iter()
        .chain(mixes)
        .map(|kinds| Chain::new(kinds, querier))
        .collect();
    // Filtering begins once the first query's ten seconds are over.
    std::thread::sleep(Duration::from_millis(10_500));
    let (mut filters, mut counts) = (BTreeMap::new(), [0; 2]);
    for round in 0..8 {
        for _ in 0..16 {
            let key @ (host, group) = (random.usize(..6), random.usize(..GROUPS.len()));
            let excludes = random.u8(..if group < 2 { 2 } else { 3 }) == 0;
            let has_list = group >= MIXED.into() || group >= 2 && !excludes;
            let sources = if has_list {
                random.u8(..1 << SOURCES) & random.u8(..)
            } else {
                0
            };
            let filter = Filter { excludes, sources };
            if (2..4).contains(&group) && VERSIONS[host] != (3, 2) {
                continue;
            }
            if is_v1(key) {
                // Such a host never says that it leaves.
                filters.extend((round > 3).then_some((
                    key,
                    Filter {
                        excludes: true,
                        sources: 0,
                    },
                )));
                continue;
            }
            filters.insert(key, filter);
            for chain in &mut chains {
                let socket = listen(&chain.hosts[host], GROUPS[group].parse().unwrap(), filter);
                chain.sockets.insert(key, socket);
            }
        }
        let mut wanted = BTreeSet::new();
        for (&(host, group), filter) in &filters {
            for source in
                (0..SOURCES).filter(|source| (filter.sources >> source & 1 != 0) != filter.excludes)
            {
                let senders = SENDERS.into_iter().filter(|from| *from != host);
                wanted.extend(senders.map(|from| (host, [from as u8, group as u8, source])));
            }
        }
        // By then every leave has had its effect, wanted or not.
        std::thread::sleep(Duration::from_millis(1500));
        let start = Instant::now();
        loop {
            for (&(host, group), chain) in filters
                .keys()
                .filter(|key| is_v1(**key))
                .flat_map(|key| chains.iter().map(move |chain| (key, chain)))
            {
                chain.wires[host].send(&igmp_v1_report(
                    chain.hosts[host].mac,
                    GROUPS[group].parse().unwrap(),
                ));
            }
            std::thread::sleep(Duration::from_millis(50));
            let mut allowed = chains[0].deliveries();
            allowed.retain(|(_, [_, group, _])| *group < MIXED);
            // A Linux bridge sometimes fails a listener whose filter has changed mode. If that lasts, the stream has no oracle.
            let failed = wanted
                .difference(&allowed)
                .filter(|(_, [_, group, _])| *group < MIXED && start.elapsed() > PATIENCE / 8);
            let failed: BTreeSet<Stream> = failed.map(|(_, stream)| *stream).collect();
            assert!(
                failed.len() <= 2 * SENDERS.len(),
                "the Linux chain fails {failed:?}"
            );
            let has_oracle = |stream: &Stream| stream[1] < MIXED && !failed.contains(stream);
            allowed.extend(&wanted);
            let faults = chains[1..].iter().filter_map(|chain| {
                let seen = chain.deliveries();
                let (mut missed, mut needless) = (&wanted - &seen, &seen - &allowed);
                missed.retain(|(_, stream)| has_oracle(stream) || chain.kinds == "GGG");
                needless.retain(|(at, stream)| {
                    has_oracle(stream) || chain.kinds == "GGG" && VERSIONS.get(*at) == Some(&(3, 2))
                });
                (!missed.is_empty() || !needless.is_empty()).then(|| {
                    format!(
                        "{} missed {missed:?}, and did not spare {needless:?}",
                        chain.kinds
                    )
                })
            });
            let faults: Vec<_> = faults.collect();
            if faults.is_empty() {
                let is_judged = |(at, [_, group, _]): &&(usize, Stream)| *at < 6 && *group < MIXED;
                let all = 5 * SENDERS.len() * usize::from(MIXED * SOURCES);
                counts[0] += wanted.iter().filter(is_judged).count();
                counts[1] += all - allowed.iter().filter(is_judged).count();
                break;
            }
            assert!(
                start.elapsed() < PATIENCE / 2,
                "round {round}: {faults:#?} under {filters:?}"
            );
        }
    }
    let [reached, spared] = counts;
    assert!(reached > 100 && spared > 200, "{counts:?}");
}

/// `GUIRA_TEST_SEED` tries other joins and leaves.
fn seed(own: u64) -> u64 {
    std::env::var("GUIRA_TEST_SEED").map_or(own, |seed| own + 3 * seed.parse::<u64>().unwrap())
}

#[test]
fn with_the_querier_first() {
    streams_match_the_linux_chain(seed(0), 0, ["GGG", "LGG", "GLL"]);
}

#[test]
fn with_the_querier_in_the_middle() {
    streams_match_the_linux_chain(seed(1), 1, ["GLG", "LGL", "GGL"]);
}

#[test]
fn with_the_querier_last() {
    streams_match_the_linux_chain(seed(2), 2, ["GLG", "LGL", "LLG"]);
}
