//! A running `guira run`.

use serde_json::Value;

use super::{Lab, Process, Signal, wait_until};
use crate::support::{assert_adds_up, number};

pub struct Switch<'lab> {
    lab: &'lab Lab,
    pub process: Process,
}

impl<'lab> Switch<'lab> {
    #[track_caller]
    pub(super) fn launch(lab: &'lab Lab, command: &str) -> Switch<'lab> {
        let mut process = lab.spawn(&format!("exec {command} --json --control $GUIRA_CONTROL"));
        process.await_log("ready:");
        Switch { lab, process }
    }

    /// The answer to a command such as `show stats`, which must succeed.
    #[track_caller]
    pub fn ask(&self, command: &str) -> Value {
        self.lab.run(&format!("guira {command} --json")).json()
    }

    /// One row of `show ports`.
    #[track_caller]
    pub fn port(&self, name: &str) -> Value {
        let ports = self.ask("show ports");
        let mut rows = ports["ports"].as_array().unwrap().iter();
        rows.find(|port| port["name"] == name)
            .unwrap_or_else(|| panic!("no {name} in {ports}"))
            .clone()
    }

    /// Waits until the port's field at a JSON pointer has a value, since counters lag the frames.
    #[track_caller]
    pub fn await_port(&self, name: &str, pointer: &str, value: impl Into<Value>) {
        let (value, mut last) = (value.into(), Value::Null);
        wait_until(&format!("{pointer} of {name} to be {value}"), || {
            let port = self.port(name);
            if port != last {
                println!("{port}");
                last = port;
            }
            last.pointer(pointer) == Some(&value)
        });
    }

    /// The entries of `show fdb` as sorted lines of `ADDRESS VLAN PORT`.
    #[track_caller]
    pub fn stations(&self, filter: &str) -> Vec<String> {
        let table = self.ask(&format!("show fdb {filter}"));
        let line = |entry: &Value| {
            let [address, port] = ["address", "port"].map(|key| entry[key].as_str().unwrap());
            format!("{address} {} {port}", number(entry, "/vlan"))
        };
        let entries = table["entries"].as_array().unwrap();
        let mut lines: Vec<_> = entries.iter().map(line).collect();
        lines.sort();
        lines
    }

    /// Ends the switch with SIGTERM and gives its summary, which must add up.
    #[track_caller]
    pub fn stop(self) -> Value {
        self.process.signal(Signal::TERM);
        let summary = self.process.wait().json();
        assert_adds_up(&summary);
        summary
    }
}
