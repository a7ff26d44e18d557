//! Where a port's socket is.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use rustix::net::addr::SocketAddrArg;
use rustix::net::{SocketAddrAny, SocketAddrUnix};

/// `sun_path` has 108 bytes, of which one is a zero.
const LONGEST_NAME: usize = 107;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Path(PathBuf),
    /// A name in Linux's abstract namespace, written behind an `@`.
    Abstract(String),
    Inet(SocketAddr),
}

/// A socket that a port listens on or connects to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SocketSettings {
    pub(crate) address: Address,
    pub(crate) client: bool,
    /// The name or number of a group whose members may use the socket too.
    pub(crate) group: Option<String>,
}

impl Address {
    /// Reads a path, or an `@NAME`.
    pub(crate) fn unix(text: &str) -> Result<Address, String> {
        let name = text.strip_prefix('@').unwrap_or(text);
        if name.is_empty() || name.contains(char::is_control) {
            return Err(format!(
                "{text:?} cannot be a socket's path; use one like \"/run/guira/vm1.sock\""
            ));
        }
        if name.len() > LONGEST_NAME {
            return Err(format!(
                "{text} is over the {LONGEST_NAME} bytes that a socket's path can have; use a shorter folder"
            ));
        }
        Ok(if name == text {
            Address::Path(text.into())
        } else {
            Address::Abstract(name.to_owned())
        })
    }

    /// A word for the socket that is fit to be a port's name.
    pub(crate) fn short_name(&self, driver: &str) -> String {
        let path = match self {
            Address::Path(path) => path.clone(),
            Address::Abstract(name) => name.into(),
            Address::Inet(address) => return format!("{driver}-{}", address.port()),
        };
        let stem = path
            .file_stem()
            .map_or(driver.into(), |stem| stem.to_string_lossy());
        let name = &stem[..(0..=stem.len().min(48))
            .rfind(|end| stem.is_char_boundary(*end))
            .unwrap_or(0)];
        name.replace('\\', "-")
    }

    pub(in crate::port) fn for_kernel(&self) -> io::Result<SocketAddrAny> {
        Ok(match self {
            Address::Path(path) => SocketAddrUnix::new(path)?.as_any(),
            Address::Abstract(name) => SocketAddrUnix::new_abstract_name(name.as_bytes())?.as_any(),
            Address::Inet(address) => address.as_any(),
        })
    }
}

/// Text that ends in a port number, and has no slash, is an IP address.
impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Address, String> {
        let port = text.rsplit(':').next().unwrap_or(text);
        if text.contains(['/', '@'])
            || port.is_empty()
            || !port.bytes().all(|byte| byte.is_ascii_digit())
        {
            return Address::unix(text);
        }
        let parsed = text
            .replacen("localhost:", "127.0.0.1:", 1)
            .parse::<SocketAddr>();
        let usable = parsed
            .ok()
            .filter(|address| address.port() != 0 && !address.ip().is_multicast());
        usable.map(Address::Inet).ok_or_else(|| format!("{text} is not one machine's address and port; use one like \"127.0.0.1:5000\" or \"[::1]:5000\", or a path"))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Path(path) => path.display().fmt(out),
            Address::Abstract(name) => write!(out, "@{name}"),
            Address::Inet(address) => address.fmt(out),
        }
    }
}

impl SocketSettings {
    /// Refuses a `group` that could have no effect.
    pub(crate) fn new(
        address: Address,
        client: bool,
        group: Option<String>,
    ) -> Result<SocketSettings, String> {
        if group.is_some() && (client || matches!(address, Address::Inet(_))) {
            return Err("`group` is for a Unix socket that Guira makes; remove it".to_owned());
        }
        Ok(SocketSettings {
            address,
            client,
            group,
        })
    }

    /// The socket as the command line spells it.
    pub(crate) fn spelled(&self, driver: &str) -> String {
        format!(
            "{driver}{}:{}",
            if self.client { "-client" } else { "" },
            self.address
        )
    }
}
