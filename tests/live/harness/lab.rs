//! The switch's namespace, and the hosts plugged into it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Deref;
use std::sync::{Arc, Mutex};

use super::frames::{Mac, station, text};
use super::{Namespace, Switch, Wire, wait_until};
use crate::support::{Folder, needs, needs_program};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Auto,
    Packet,
    Xdp,
    Socket,
    Tap,
}

impl Driver {
    pub const MIX: [Driver; 4] = [Driver::Packet, Driver::Xdp, Driver::Tap, Driver::Socket];

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

/// A namespace whose `eth0` leads to a port of the switch.
#[derive(Clone)]
pub struct Host {
    namespace: Arc<Namespace>,
    /// From 1, and the last part of each of its addresses.
    pub number: u8,
    pub mac: Mac,
    /// The port, and its interface in the switch's namespace: `p1` for host 1.
    pub port: String,
    pub driver: Driver,
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Host {
    /// The port as `guira run` and `guira port add` spell it.
    pub fn argument(&self) -> String {
        match self.driver {
            Driver::Auto => self.port.clone(),
            driver => format!("{}:{}", driver.name(), self.port),
        }
    }

    pub fn wire(&self) -> Wire {
        Wire::open(self, "eth0")
    }

    pub fn ipv4(&self) -> IpAddr {
        Ipv4Addr::new(192, 0, 2, self.number).into()
    }

    pub fn ipv6(&self) -> IpAddr {
        Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, self.number.into()).into()
    }

    /// Gives the host its IP addresses. From then on it sends frames of its own accord.
    pub fn go_online(&self) {
        self.sysctl("net/ipv6/conf/eth0/accept_dad", "0");
        self.sysctl("net/ipv6/conf/eth0/disable_ipv6", "0");
        self.sh(&format!(
            "ip address add {}/24 dev eth0; ip address add {}/64 dev eth0 nodad",
            self.ipv4(),
            self.ipv6()
        ));
    }
}

/// Stands for the switch's namespace wherever one is wanted.
pub struct Lab {
    namespace: Namespace,
    hosts: Mutex<Vec<Host>>,
    /// Where every script runs.
    pub folder: Arc<Folder>,
    /// Of the links made from now on.
    pub mtu: u32,
    /// Of the veth pairs made from now on, in each direction.
    pub queues: u32,
}

impl Deref for Lab {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Lab {
    pub fn new(programs: &[&str]) -> Option<Lab> {
        let able = needs("root", rustix::process::geteuid().is_root())
            && needs_program("ip")
            && programs.iter().all(|program| needs_program(program));
        able.then(|| {
            let folder = Arc::new(Folder::new());
            Lab {
                namespace: Namespace::new(folder.clone()),
                hosts: Mutex::default(),
                folder,
                mtu: 1500,
                queues: 1,
            }
        })
    }

    /// A new host. One on a TAP port has no `eth0` until the switch has started.
    pub fn host(&self, driver: Driver) -> Host {
        let number = self.hosts.lock().unwrap().len() as u8 + 1;
        self.host_numbered(number, driver)
    }

    /// For hosts of several labs, which must differ.
    pub fn host_numbered(&self, number: u8, driver: Driver) -> Host {
        let mut hosts = self.hosts.lock().unwrap();
        let host = Host {
            namespace: Arc::new(Namespace::new(self.folder.clone())),
            number,
            mac: station(number.into()),
            port: format!("p{number}"),
            driver,
        };
        if driver != Driver::Tap {
            self.plug(&host);
        }
        hosts.push(host.clone());
        host
    }

    pub fn hosts<const N: usize>(&self, drivers: [Driver; N]) -> [Host; N] {
        drivers.map(|driver| self.host(driver))
    }

    /// Makes the host's veth pair, or hands it the TAP device that the switch has made.
    pub fn plug(&self, host: &Host) {
        let Lab { mtu, queues, .. } = self;
        let (port, name, mac) = (&host.port, &host.name, text(host.mac));
        let far_end = format!("name eth0 netns {name} address {mac}");
        if host.driver == Driver::Tap {
            self.sh(&format!(
                "ip link set {port} down mtu {mtu}; ip link set {port} {far_end}"
            ));
            host.sh("ip link set eth0 up");
        } else {
            let shape = format!("mtu {mtu} numtxqueues {queues} numrxqueues {queues}");
            self.sh(&format!(
                "ip link add {port} up {shape} type veth peer {far_end} {shape}"
            ));
            host.sh("ip link set eth0 up");
            // The kernel starts an interface's queue a moment after the carrier appears.
            wait_until("a carrier", || self.link(port)["operstate"] == "UP");
        }
        wait_until("a carrier", || {
            ["UP", "UNKNOWN"].contains(&host.link("eth0")["operstate"].as_str().unwrap())
        });
    }

    /// Starts `guira run` with a port for every host made so far.
    #[track_caller]
    pub fn start(&self, options: &str) -> Switch<'_> {
        let hosts = self.hosts.lock().unwrap().clone();
        let ports: Vec<_> = hosts.iter().map(Host::argument).collect();
        let switch = self.launch(&format!("guira run {} {options}", ports.join(" ")));
        for host in hosts.iter().filter(|host| host.driver == Driver::Tap) {
            self.plug(host);
        }
        switch
    }

    /// Starts a switch by a whole command, for ports that come from a configuration.
    #[track_caller]
    pub fn launch(&self, command: &str) -> Switch<'_> {
        Switch::launch(self, command)
    }
}

/// The start of a command that runs `guira` as nobody, with these capabilities alone.
pub fn as_nobody(lab: &Lab, capabilities: &str) -> String {
    // The build folder may be closed to other users.
    lab.sh(r#"install "$(command -v guira)" guira; chown 65534 ."#);
    let sets = format!("--inh-caps=-all{capabilities} --ambient-caps=-all{capabilities}");
    format!("setpriv --reuid=65534 --regid=65534 --clear-groups --pdeathsig keep {sets} ./guira")
}
