//! Which interface a port uses, and how.

use std::fmt;
use std::str::FromStr;

use super::VxlanSettings;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Driver {
    #[default]
    Auto,
    Packet,
    Xdp,
    Socket,
    Tap,
    Vxlan,
}

impl Driver {
    /// Those that take an existing interface.
    const CHOICES: [Driver; 4] = [Driver::Auto, Driver::Packet, Driver::Xdp, Driver::Socket];
}

impl fmt::Display for Driver {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(["auto", "packet", "xdp", "socket", "tap", "vxlan"][*self as usize])
    }
}

impl FromStr for Driver {
    type Err = String;

    fn from_str(text: &str) -> Result<Driver, String> {
        let named = |driver: &Driver| text.trim().eq_ignore_ascii_case(&driver.to_string());
        Driver::CHOICES
            .into_iter()
            .find(named)
            .ok_or_else(|| format!("{text:?} is not a driver; use auto, packet, xdp or socket"))
    }
}

/// A name that the kernel would accept for an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct InterfaceName(String);

impl FromStr for InterfaceName {
    type Err = String;

    fn from_str(name: &str) -> Result<InterfaceName, String> {
        let odd = |c: char| c.is_control() || c.is_whitespace() || "/\\:%".contains(c);
        if !(1..16).contains(&name.len()) || name.contains(odd) || [".", ".."].contains(&name) {
            return Err(format!(
                "{name:?} cannot be an interface's name; use one of up to 15 bytes, as `ip link` lists them"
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Attachment {
    pub(crate) interface: InterfaceName,
    /// `None` leaves the choice to `--driver`.
    pub(crate) driver: Option<Driver>,
    pub(crate) vxlan: Option<VxlanSettings>,
}

impl Attachment {
    /// The port is known by its VNI, under a name that no interface can have.
    pub(crate) fn of_vxlan(settings: VxlanSettings) -> Attachment {
        Attachment {
            interface: InterfaceName(format!("vni:{}", settings.vni)),
            driver: Some(Driver::Vxlan),
            vxlan: Some(settings),
        }
    }

    /// Whether it needs no interface to be there already.
    pub(crate) fn makes_its_own(&self) -> bool {
        matches!(self.driver, Some(Driver::Tap | Driver::Vxlan))
    }
}

/// From `eth0`, or `xdp:eth0`.
impl FromStr for Attachment {
    type Err = String;

    fn from_str(text: &str) -> Result<Attachment, String> {
        let (driver, interface) = match text.split_once(':') {
            Some(("tap", interface)) => (Some(Driver::Tap), interface),
            Some((driver, interface)) => (
                Some(driver.parse().map_err(|error| format!("{error}, or tap"))?),
                interface,
            ),
            None => (None, text),
        };
        Ok(Attachment {
            interface: interface.parse()?,
            driver,
            vxlan: None,
        })
    }
}
