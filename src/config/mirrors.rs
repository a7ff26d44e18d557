//! `[[mirror]]` sections.

use std::path::PathBuf;

use super::error::{Fault, Place};
use super::model::Config;
use super::ports::Directory;
use super::value::Value;
use crate::bridge::{Mirror, MirrorTarget};
use crate::frame::Vlan;

/// A `[[mirror]]` as written, before its ports are looked up.
#[derive(Default)]
pub(super) struct Written {
    pub(super) ports: Option<Vec<(String, Place)>>,
    pub(super) vlans: Option<Vec<Vlan>>,
    /// Whether inbound frames are copied, and whether outbound ones are.
    pub(super) direction: Option<(bool, bool)>,
    pub(super) to: Option<(String, Place)>,
    pub(super) file: Option<PathBuf>,
}

pub(super) fn direction(value: Value<'_>) -> Result<Option<(bool, bool)>, Fault> {
    match value
        .as_text()
        .unwrap_or_default()
        .trim()
        .to_ascii_lowercase()
        .as_str()
    {
        "in" => Ok(Some((true, false))),
        "out" => Ok(Some((false, true))),
        "both" => Ok(Some((true, true))),
        _ => Err(value.expected(r#""in", "out" or "both""#)),
    }
}

pub(super) fn file(value: Value<'_>) -> Result<Option<PathBuf>, Fault> {
    match value.text()? {
        "" | "-" => Err(value.expected(r#"a file's path, such as "mirror.pcap""#)),
        path => Ok(Some(path.into())),
    }
}

impl Written {
    pub(super) fn add_to(
        self,
        config: &mut Config,
        directory: &mut Directory,
        heading: Place,
    ) -> Result<(), Fault> {
        let mut find = |(name, place): &(String, Place)| directory.find(config, name, *place);
        let ports: Option<Vec<_>> = self
            .ports
            .map(|names| names.iter().map(&mut find).collect())
            .transpose()?;
        let target =
            match (&self.to, self.file) {
                (Some(to), None) => match find(to)? {
                    port if ports.iter().flatten().any(|watched| *watched == port) => {
                        return Err(to.1.fault(format!(
                            "{} cannot be mirrored to itself; take it out of `ports`",
                            to.0
                        )));
                    }
                    port => MirrorTarget::Port(port),
                },
                (None, Some(file)) => MirrorTarget::File(file),
                _ => return Err(heading.fault(
                    r#"a [[mirror]] needs one target; give either to = "PORT" or file = "PATH""#,
                )),
            };
        let mirrors = &mut config.bridge.mirrors;
        if mirrors.len() == Mirror::LIMIT {
            return Err(heading.fault(format!(
                "a switch has at most {} mirrors; merge some",
                Mirror::LIMIT
            )));
        }
        if matches!(target, MirrorTarget::File(_))
            && mirrors.iter().any(|other| other.target == target)
        {
            return Err(heading.fault("two mirrors have the same `file`; give each its own"));
        }
        let (inbound, outbound) = self.direction.unwrap_or((true, true));
        mirrors.push(Mirror {
            ports,
            vlans: self.vlans,
            inbound,
            outbound,
            target,
        });
        Ok(())
    }
}
