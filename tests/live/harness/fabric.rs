//! Several labs as the nodes of a fabric.

use super::{Driver, Host, Lab, Process, Signal, wait_until};
use crate::support::needs;

/// The underlay: a bridge, on which node `n` is 198.51.100.`n` and 2001:db8:1::`n`.
pub struct Spine(pub Lab);

impl Spine {
    pub fn new(lab: Lab) -> Spine {
        lab.sh("ip link add br0 up mtu 1600 type bridge mcast_snooping 0");
        Spine(lab)
    }

    /// A node, and its host of the same number.
    pub fn node(&self, number: u8) -> (Lab, Host) {
        let node = Lab::new(&[]).unwrap();
        self.0.sh(&format!("ip link add n{number} up mtu 1600 master br0 type veth peer name eth0 mtu 1600 netns {}", node.name));
        node.sysctl("net/ipv6/conf/eth0/accept_dad", "0");
        node.sysctl("net/ipv6/conf/eth0/disable_ipv6", "0");
        node.sh(&format!("ip address add 198.51.100.{number}/24 dev eth0; ip address add 2001:db8:1::{number}/64 dev eth0 nodad; ip link set eth0 up; ip link set lo up"));
        wait_until("the underlay", || {
            self.0.link(&format!("n{number}"))["linkinfo"]["info_slave_data"]["state"]
                == "forwarding"
                && node.link("eth0")["operstate"] == "UP"
        });
        let host = node.host_numbered(number, Driver::Packet);
        (node, host)
    }
}

/// Bridges the host to the kernel's own VXLAN device, which has these options.
pub fn kernel_vxlan(node: &Lab, host: &Host, options: &str) {
    node.sh(&format!(
        "ip link add br0 up type bridge mcast_snooping 0; ip link set {} master br0
         ip link add vx0 up master br0 type vxlan dstport 4789 {options}",
        host.port
    ));
}

/// A node's `zebra` and `bgpd`.
pub struct Frr([Process; 2]);

impl Frr {
    pub fn is_installed() -> bool {
        needs("frr", std::path::Path::new("/usr/lib/frr/bgpd").exists())
    }

    /// Writes the files of `configs`, which are node 1's, as node `number` would have them.
    pub fn configure(node: &Lab, number: u8) {
        node.sh(&format!(
            r"chmod 755 .; install -d -o frr frr; ln -sfn /usr/lib/frr daemons
              for file in evpn.toml evpn-frr.conf; do
                sed 's/100\.1\b/100.X/; s/100\.{number}\b/100.1/; s/100\.X/100.{number}/; s/eth1/p{number}/' $PROJECT/configs/$file > $file
              done"
        ));
    }

    /// Moves a configured node to the IPv6 underlay, with an FRR that takes such endpoints.
    pub fn use_ipv6(node: &Lab) {
        let cache = concat!(env!("CARGO_TARGET_TMPDIR"), "/frr");
        node.folder
            .run(&format!(
                "$PROJECT/tests/frr-image {cache}; ln -sfn {cache} daemons"
            ))
            .ok();
        node.sh(r"sed -i '/router-id/!s/198\.51\.100\./2001:db8:1::/' evpn.toml evpn-frr.conf");
    }

    fn daemon(node: &Lab, name: &str, options: &str) -> Process {
        node.spawn(&format!("exec daemons/{name} {options} -i $PWD/frr/{name}.pid -z $PWD/frr/zserv --vty_socket $PWD/frr -P 0 --log stdout >&2"))
    }

    fn zebra(node: &Lab) -> Process {
        node.sh("rm -f frr/z*");
        let zebra = Frr::daemon(node, "zebra", "-f /dev/null -s 90000000");
        wait_until("zebra", || node.folder.path("frr/zserv").exists());
        zebra
    }

    pub fn start(node: &Lab) -> Frr {
        Frr([
            Frr::zebra(node),
            Frr::daemon(node, "bgpd", "-f $PWD/evpn-frr.conf"),
        ])
    }

    pub fn restart_zebra(self, node: &Lab) -> Frr {
        let [zebra, bgpd] = self.0;
        drop(zebra);
        Frr([Frr::zebra(node), bgpd])
    }

    pub fn end(self, signal: Signal) {
        self.0.iter().for_each(|daemon| daemon.signal(signal));
        self.0.into_iter().for_each(|daemon| _ = daemon.wait());
    }
}
