//! The far end of each kind of port, with its offloads on or off.

use std::time::Duration;

use crate::harness::frames::{BROADCAST, CUSTOMER_TAG, Frame, Mac, frame, station, tagged, text};
use crate::harness::peers::vhost::{MERGEABLE, MODERN, SENDS_ALL_OFFLOADS, TAKES_ALL_OFFLOADS};
use crate::harness::peers::{DgramPeer, FrontEnd, Link, MemifClient, StreamPeer};
use crate::harness::samples::{ACK, Layer, Part, Shape};
use crate::harness::{Driver, Host, Lab, Offload, PATIENCE, Switch, Wire};
use crate::support::number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Packet,
    Xdp,
    Tap,
    Socket,
    Vxlan,
    Vhost,
    Memif,
    Stream,
    Dgram,
}

use Kind::*;

pub const KINDS: [Kind; 9] = [Packet, Xdp, Tap, Socket, Vxlan, Vhost, Memif, Stream, Dgram];

enum Side {
    /// A namespace, in which the kernel's own VXLAN devices make the tunnelled frames.
    Kernel(Host, Wire),
    Guest(Box<FrontEnd>),
    /// A peer that has no offloads.
    Plain(Box<dyn Link>),
}

pub struct End {
    pub kind: Kind,
    pub mac: Mac,
    side: Side,
    offloads: bool,
    sent: u64,
    received: u64,
    /// Wires on the tunnels over IPv4 and IPv6.
    tunnels: Option<[Wire; 2]>,
}

impl Kind {
    fn driver(self) -> Option<Driver> {
        match self {
            Packet | Vxlan => Some(Driver::Packet),
            Xdp => Some(Driver::Xdp),
            Tap => Some(Driver::Tap),
            Socket => Some(Driver::Socket),
            Vhost | Memif | Stream | Dgram => None,
        }
    }

    fn keys(self, name: &str, offloads: bool) -> String {
        match self {
            Packet | Xdp | Socket => format!("driver = '{self:?}'"),
            Tap => format!("tap = '{name}'"),
            Vxlan => format!(
                "trunk = [0, 10]\nvxlan = {{ vni = 1, local = '198.51.100.1', remotes = ['198.51.100.2'], offload = {offloads} }}"
            ),
            Vhost => format!("vhost = {{ path = '{name}' }}"),
            Memif => format!("memif = {{ path = '{name}' }}"),
            Stream => format!("stream = {{ address = './{name}' }}"),
            Dgram => format!("dgram = {{ local = './{name}', remote = './far-{name}' }}"),
        }
    }
}

/// Makes the host's link the underlay, and its `eth0` a kernel VXLAN device.
fn put_behind_vxlan(lab: &Lab, host: &Host) {
    lab.sh(&format!(
        "ip address add 198.51.100.1/24 dev {0}; ip link set {0} mtu 1600",
        host.port
    ));
    host.sh(&format!(
        "ip link set eth0 down; ip link set eth0 name under mtu 1600 up; ip address add 198.51.100.2/24 dev under
         ip link add eth0 up address {} type vxlan id 1 dstport 4789 remote 198.51.100.1 dev under
         ethtool -K eth0 gro off; ping -c 1 -w 15 198.51.100.1",
        text(host.mac)
    ));
}

/// Starts a switch with a port of each kind, which has learned the station at each.
pub fn connect(
    lab: &Lab,
    kinds: impl Iterator<Item = Kind>,
    offloads: bool,
) -> (Switch<'_>, Vec<End>) {
    // Nothing may overflow while a test sends one large frame's segments.
    lab.sysctl("net/unix/max_dgram_qlen", "512");
    let (mut config, mut ports) = (String::new(), Vec::new());
    for (number, kind) in (1..).zip(kinds) {
        let (name, host) = (
            format!("p{number}"),
            kind.driver()
                .map(|driver| lab.host_numbered(number, driver)),
        );
        if let (Vxlan, Some(host)) = (kind, &host) {
            put_behind_vxlan(lab, host);
        }
        config += &format!(
            "[[port]]\nname = '{name}'\n{}\n",
            kind.keys(&name, offloads)
        );
        ports.push((kind, number, name, host));
    }
    lab.folder.write("c.toml", config);
    let switch = lab.launch("guira run --config c.toml");
    let open = |(kind, number, name, host): (Kind, u8, String, Option<Host>)| {
        let side = match (kind, host) {
            (_, Some(host)) => {
                if kind == Tap {
                    lab.plug(&host);
                }
                if !offloads {
                    host.sh("for device in $(ip -br link | grep -o '^eth0\\|^under'); do ethtool -K $device tx off tso off; done");
                    lab.sh(&format!(
                        "! ip link show {name} || ethtool -K {name} tx off tso off"
                    ));
                }
                let wire = host.wire();
                Side::Kernel(host, wire)
            }
            (Vhost, _) => {
                let features = MODERN
                    | MERGEABLE
                    | if offloads {
                        SENDS_ALL_OFFLOADS | TAKES_ALL_OFFLOADS
                    } else {
                        0
                    };
                Side::Guest(Box::new(FrontEnd::start(lab, &name, features, 256)))
            }
            (Memif, _) => Side::Plain(Box::new(MemifClient::connect(lab, &name, 0, "").unwrap())),
            (Stream, _) => Side::Plain(Box::new(StreamPeer::connect(lab, &name))),
            _ => Side::Plain(Box::new(
                lab.within(|| DgramPeer::open(lab, &format!("far-{name}"), &name)),
            )),
        };
        switch.await_port(&name, "/state", "up");
        End {
            kind,
            mac: station(number.into()),
            side,
            offloads,
            sent: 0,
            received: 0,
            tunnels: None,
        }
    };
    let mut ends: Vec<_> = ports.into_iter().map(open).collect();
    for (speaker, is_tagged) in (1..ends.len()).flat_map(|end| [(end, false), (end, true)]) {
        let hello = frame(ends[speaker].mac, BROADCAST, 0, 60);
        let hello = if is_tagged {
            tagged(&hello, CUSTOMER_TAG, 10)
        } else {
            hello
        };
        ends[speaker].put(&hello, Offload::default());
        for (_, end) in ends
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| *index != speaker)
        {
            assert_eq!(end.receive().0, hello);
        }
    }
    (switch, ends)
}

impl End {
    fn put(&mut self, frame: &[u8], offload: Offload) {
        self.sent += 1;
        match &mut self.side {
            Side::Kernel(_, wire) => wire.try_send(frame, offload).unwrap(),
            Side::Guest(guest) => guest.put_with(offload.encode(), frame),
            Side::Plain(link) => link.put(frame),
        }
    }

    /// Has a host's tunnels lead to `mac`. The host sends nothing of its own accord.
    pub fn aim_tunnels_at(&mut self, mac: Mac) {
        let Side::Kernel(host, _) = &self.side else {
            return;
        };
        self.tunnels.get_or_insert_with(|| {
            host.sh("ip link set eth0 arp off addrgenmode none");
            host.go_online();
            host.sh("ip link add vx4 up type vxlan id 4 dstport 4789 remote 192.0.2.200 dev eth0 noudpcsum
                     ip link add vx6 up type vxlan id 6 dstport 4789 remote 2001:db8::200 dev eth0");
            ["vx4", "vx6"].map(|device| Wire::open(host, device))
        });
        for remote in ["192.0.2.200", "2001:db8::200"] {
            host.sh(&format!(
                "ip neighbour replace {remote} lladdr {} dev eth0",
                text(mac)
            ));
        }
    }

    /// Sends the payload as this end would: in one frame if it has offloads, and otherwise in segments of `size`.
    pub fn send(&mut self, shape: &Shape, whole: Part<'_>, size: usize) {
        if let (Some(tunnels), [outer, Layer::Vxlan { .. }, inner]) =
            (&self.tunnels, &shape.layers[..])
        {
            let (frame, request) = Shape {
                layers: vec![*inner],
                ..shape.clone()
            }
            .unfinished(whole, size);
            return tunnels[usize::from(*outer == Layer::Ipv6)]
                .try_send(&frame, request.into())
                .unwrap();
        }
        if matches!(self.side, Side::Kernel(..)) || self.kind == Vhost && self.offloads {
            let (frame, request) = shape.unfinished(whole, size);
            return self.put(&frame, request.into());
        }
        for (index, payload) in whole.payload.chunks(size).enumerate() {
            let is_last = (index + 1) * size >= whole.payload.len();
            let part = Part {
                identification: index as u16,
                sequence: whole.sequence.wrapping_add((index * size) as u32),
                flags: if is_last { whole.flags } else { ACK },
                payload,
            };
            self.put(&shape.finished(part), Offload::default());
        }
    }

    fn receive_within(&mut self, time: Duration) -> Option<(Frame, Offload)> {
        match &mut self.side {
            Side::Kernel(_, wire) => wire.receive_within(time),
            Side::Guest(guest) => guest
                .get_with(time)
                .map(|(header, frame)| (frame, Offload::decode(&header))),
            Side::Plain(link) => Some((link.get_within(time)?, Offload::default())),
        }
    }

    #[track_caller]
    pub fn receive(&mut self) -> (Frame, Offload) {
        let (frame, offload) = self.receive_within(PATIENCE).expect("no segment came");
        // A TAP device hands its host whatever it is given.
        let may_be_unfinished = self.offloads && self.kind != Xdp || self.kind == Tap;
        assert!(may_be_unfinished || offload.checksum.is_none() && offload.segments.is_none());
        self.received += 1;
        (frame, offload)
    }

    /// The frames that have left this end. Its kernel may have cut them.
    pub fn frames_sent(&self) -> u64 {
        match &self.side {
            Side::Kernel(host, _) => number(&host.link("eth0"), "/stats64/tx/packets"),
            _ => self.sent,
        }
    }

    /// Checks the switch's count. A kernel that cuts a frame on its way here makes more of it.
    #[track_caller]
    pub fn assert_received(&mut self, counted: u64) {
        let is_cut_later = matches!(self.kind, Packet | Socket | Vxlan);
        let received = self.received;
        assert!(
            counted == received || is_cut_later && counted < received,
            "{:?}: {counted}, {received}",
            self.kind
        );
        if is_cut_later {
            assert!(
                self.receive_within(Duration::ZERO).is_none(),
                "one frame too many"
            );
        }
    }
}
