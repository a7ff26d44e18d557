//! Trying a configuration without opening anything.

use super::error::{Error, Result};
use super::layout::Layout;
use crate::bridge::{Bridge, MirrorTarget, Rules};
use crate::config::Config;
use crate::port::{Address, PortSpec};
use crate::simd::Simd;
use crate::sys::unix::group_id;

/// Without `table.seed`, each start places the static entries differently.
const SEEDS_TRIED: usize = 8;

/// Fails as any start would. The warnings are for what only some starts need.
pub(crate) fn dry_run(config: &Config) -> Result<Vec<String>> {
    let settings = &config.bridge;
    Rules::new(settings).map_err(Error::new)?;
    // Entries always find room in a table that is nearly empty, and a large one is slow to make.
    if settings.statics.len() * 16 > settings.table_options().slots {
        for _ in 0..settings.table.seed.map_or(SEEDS_TRIED, |_| 1) {
            Bridge::new(settings, Simd::select().map_err(Error::new)?).map_err(Error::new)?;
        }
    }
    let refusals = match Layout::new(config.clone(), |_| false) {
        Ok(layout) => port_faults(&layout),
        Err(error) => vec![error.to_string()],
    };
    let refusals = refusals
        .iter()
        .map(|fault| format!("`guira run` would refuse this file: {fault}"));
    let unwritable = settings
        .mirrors
        .iter()
        .filter_map(|mirror| match &mirror.target {
            MirrorTarget::File(path) if !std::path::absolute(path).ok()?.parent()?.is_dir() => {
                Some(format!(
                    "the folder of the mirror's file {} does not exist here; make it first",
                    path.display()
                ))
            }
            _ => None,
        });
    Ok(refusals.chain(unwritable).collect())
}

/// The address that a port binds, and whether that is for datagrams.
fn bound_by(spec: &PortSpec) -> Option<(Address, bool)> {
    match (spec.vxlan(), spec.socket()) {
        (Some(vxlan), _) => Some((Address::Inet(vxlan.local), true)),
        (_, socket) => Some((
            socket.filter(|socket| !socket.client)?.address.clone(),
            matches!(spec, PortSpec::Dgram(_)),
        )),
    }
}

fn clash(one: &PortSpec, other: &PortSpec) -> Option<Address> {
    let ((own, own_kind), (theirs, their_kind)) = (bound_by(one)?, bound_by(other)?);
    // Ports of these kinds share one socket.
    if own == theirs
        && matches!(
            (one, other),
            (PortSpec::Vxlan(_), PortSpec::Vxlan(_)) | (PortSpec::Memif(_), PortSpec::Memif(_))
        )
    {
        return None;
    }
    let is_same = match (&own, &theirs) {
        (Address::Path(own), Address::Path(theirs)) => {
            std::path::absolute(own).ok() == std::path::absolute(theirs).ok()
        }
        (Address::Inet(own), Address::Inet(theirs)) => {
            let overlap = own.ip() == theirs.ip()
                || own.is_ipv4() == theirs.is_ipv4()
                    && (own.ip().is_unspecified() || theirs.ip().is_unspecified());
            own_kind == their_kind && own.port() == theirs.port() && overlap
        }
        _ => own == theirs && one.key() == other.key(),
    };
    is_same.then_some(own)
}

fn port_faults(layout: &Layout) -> Vec<String> {
    let ports: Vec<_> = layout
        .entries()
        .filter_map(|(_, port)| Some((&port.name, port.spec.as_ref()?)))
        .collect();
    let mut faults = Vec::new();
    for (position, (name, spec)) in ports.iter().enumerate() {
        if matches!(spec, PortSpec::Tap(device) if device.len() >= libc::IFNAMSIZ) {
            faults.push(format!("port {name} has a `tap` of over 15 bytes, which only an existing device's alternative name can be; shorten it"));
        }
        if let Some(group) = spec
            .socket()
            .and_then(|socket| socket.group.as_ref())
            .filter(|group| group_id(group).is_none())
        {
            faults.push(format!("port {name} has the `group` {group}, which this machine lacks; make it, or name another"));
        }
        if let Some((other, address)) = ports[..position]
            .iter()
            .find_map(|(other, theirs)| Some((other, clash(spec, theirs)?)))
        {
            faults.push(format!(
                "ports {other} and {name} both listen on {address}; give each its own"
            ));
        }
    }
    faults
}
