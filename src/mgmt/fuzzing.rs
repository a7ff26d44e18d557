//! What `fuzz/` runs on the control protocol. An input is a line for each request.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::protocol::Request;
use super::reload::Reloader;
use super::server::Server;
use crate::switch::device::MemoryDevice;
use crate::switch::{Config, FdbFilter, Switch};

const CONFIG: &str = "table.slots = 64\n[[port]]\nname = 'p0'\naccess = 5\n[[port]]\nname = 'p1'\n";

/// One switch serves all inputs, until one of them removes a port.
pub struct Target {
    switch: Switch,
    server: Server,
}

impl Default for Target {
    fn default() -> Target {
        let builder = Switch::builder(Config::from_toml(CONFIG).expect("a valid file"));
        let builder = ["p0", "p1"].into_iter().fold(builder, |builder, name| {
            builder.device(name, MemoryDevice::pair().expect("a descriptor").0)
        });
        let switch = builder.start().expect("a switch");
        let reloader = Reloader::new(
            switch.handle().clone(),
            Box::new(|| Config::from_toml(CONFIG)),
        );
        Target {
            server: Server::new(switch.handle().clone(), Arc::new(reloader)),
            switch,
        }
    }
}

impl Target {
    /// Whatever the requests did, the configuration in force must load.
    pub fn run(&mut self, input: &[u8]) {
        for line in input.split(|byte| *byte == b'\n').take(8) {
            match serde_json::from_slice(line) {
                // Neither may be carried out where it would open one of the machine's interfaces.
                Ok(Request::PortAdd {
                    interface,
                    name,
                    keys,
                }) => self.switch.plan_port(&interface, name.as_deref(), &keys),
                Ok(Request::Reload {}) if self.switch.ports().len() < 2 => {}
                _ => {
                    let (mut client, served) = UnixStream::pair().expect("two descriptors");
                    client.write_all(line).expect("room for a line");
                    drop(client);
                    let _ = self.server.serve(&served);
                }
            }
        }
        Config::from_toml(&self.switch.config_in_force()).expect("a valid file");
        if self.switch.ports().len() < 2 {
            *self = Target::default();
        }
        self.switch
            .flush_entries(FdbFilter::default(), true)
            .expect("a running switch");
    }
}

/// A request of each kind.
pub fn seeds() -> Vec<Vec<u8>> {
    let newer = [
        r#"{"command": "config"}"#,
        r#"{"command": "vlans"}"#,
        r#"{"command": "port_del", "port": "p0"}"#,
        r#"{"command": "fdb", "address": "02:00:00:00:01:01"}"#,
        r#"{"command": "port_add", "interface": "b", "keys": ["members=x,memif:/y,id=1", "trunk=1-5"]}"#,
        r#"{"command": "port_add", "interface": "v", "keys": ["vxlan={vni=1, local='192.0.2.1', evpn=true}"]}"#,
    ];
    let lines = include_str!("../../tests/released/requests.txt")
        .lines()
        .chain(newer);
    lines.map(Vec::from).collect()
}

#[test]
fn the_seeds_cause_no_panic_and_open_no_port() {
    let mut target = Target::default();
    for seed in seeds() {
        target.run(&seed);
        assert_eq!(target.switch.ports().len(), 2);
    }
}
