//! A private Open vSwitch, with its userspace datapath.

use std::io::Write;
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use super::{Lab, Process, wait_for, wait_until};

const FOLDERS: &str = "export OVS_RUNDIR=$PWD OVS_DBDIR=$PWD OVS_LOGDIR=$PWD OVS_SYSCONFDIR=$PWD;";

pub struct OpenVswitch<'a> {
    pub lab: &'a Lab,
    control: UnixStream,
    _processes: [Process; 2],
}

impl<'a> OpenVswitch<'a> {
    /// `options` are its daemon's.
    pub fn start(lab: &'a Lab, options: &str) -> OpenVswitch<'a> {
        let database = lab.spawn(&format!(
            "{FOLDERS} ovsdb-tool create conf.db; exec ovsdb-server conf.db --remote=punix:$PWD/db.sock"
        ));
        wait_until("its database", || lab.folder.path("db.sock").exists());
        lab.sh(&format!(
            "{FOLDERS} ovs-vsctl --retry --no-wait init -- set Open_vSwitch . other_config:vlan-limit=2"
        ));
        let daemon = lab.spawn(&format!(
            "{FOLDERS} exec ovs-vswitchd {options} --unixctl=$PWD/ovs.sock"
        ));
        let control = wait_for("its daemon", || {
            UnixStream::connect(lab.folder.path("ovs.sock")).ok()
        });
        OpenVswitch {
            lab,
            control,
            _processes: [database, daemon],
        }
    }

    #[track_caller]
    pub fn vsctl(&self, arguments: &str) -> String {
        self.lab.sh(&format!("{FOLDERS} ovs-vsctl {arguments}"))
    }

    /// What `ovs-appctl` would print.
    pub fn call(&self, method: &str, parameters: &[&str]) -> String {
        let request = json!({"id": 0, "method": method, "params": parameters});
        (&self.control)
            .write_all(request.to_string().as_bytes())
            .unwrap();
        let reply: Value = serde_json::Deserializer::from_reader(&self.control)
            .into_iter()
            .next()
            .unwrap()
            .unwrap();
        assert!(reply["error"].is_null(), "{reply}");
        reply["result"].as_str().unwrap().to_owned()
    }
}
