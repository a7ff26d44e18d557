//! Naming an interface, finding it, and bringing it up for as long as a port uses it.

use std::fmt;
use std::str::FromStr;

use super::error::{Context, OsError};
use crate::port::device::{OpenError, Queues};
use crate::sys::link::Link;

/// A name that the kernel would accept for an interface, as its name or as an alternative one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct InterfaceName(String);

impl FromStr for InterfaceName {
    type Err = String;

    fn from_str(name: &str) -> Result<InterfaceName, String> {
        let is_forbidden = |c: char| c.is_control() || c.is_whitespace() || "/\\:%".contains(c);
        if !(1..128).contains(&name.len())
            || name.contains(is_forbidden)
            || [".", ".."].contains(&name)
        {
            return Err(format!(
                "{name:?} cannot be an interface's name; use a name or an alternative name, as `ip link` lists them"
            ));
        }
        Ok(InterfaceName(name.to_owned()))
    }
}

impl std::ops::Deref for InterfaceName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for InterfaceName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// The interface called `name`, if there is one. It is an error if that is not Ethernet.
pub(in crate::port) fn find(name: &str) -> Result<Option<Link>, OpenError> {
    let link = Link::named(name)
        .context("look it up")
        .map_err(|error| error.explain(name, None))?;
    if link.as_ref().is_some_and(|link| !link.is_ethernet) {
        return Err(OpenError::new(format!(
            "{name} is not an Ethernet interface; loopback, TUN and WireGuard devices cannot be ports, but veth and TAP devices can"
        )));
    }
    Ok(link)
}

/// Keeps an interface up. If it was down, dropping this puts it down again.
pub(in crate::port) struct Raised(Option<Link>);

impl Raised {
    pub(in crate::port) fn new(link: &Link) -> Result<Raised, OsError> {
        if link.enabled {
            return Ok(Raised(None));
        }
        link.set_enabled(true).context("bring it up")?;
        Ok(Raised(Some(link.clone())))
    }
}

impl Drop for Raised {
    fn drop(&mut self) {
        if let Some(found) = &self.0
            && let Ok(Some(link)) = Link::numbered(found.index)
            && link.kind == found.kind
        {
            // This fails only if the interface has just gone.
            let _ = link.set_enabled(false);
        }
    }
}

/// What the `packet`, `xdp` or `socket` driver has opened on an interface.
pub(in crate::port) struct DriverQueues {
    pub(in crate::port) queues: Queues,
    pub(in crate::port) mode: String,
    /// Returns the frames dropped since its last call. It also owns what the driver needs kept open.
    pub(in crate::port) take_drops: Box<dyn FnMut() -> u64 + Send>,
    /// Whether the queues still suit the interface as it is now.
    pub(in crate::port) suits: Box<dyn Fn(&Link) -> bool + Send>,
}
