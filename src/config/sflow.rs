//! The `[sflow]` section.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::error::Fault;
use super::value::Value;

const IANA_PORT: u16 = 6343;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SflowSettings {
    /// Without one, nothing is sampled.
    pub(crate) collector: Option<Collector>,
    /// One frame in this many is sampled.
    pub(crate) sampling: u32,
    /// The time between two samples of the ports' counters.
    pub(crate) polling: Duration,
    /// What the collector knows the switch by; `None` is the address that it sends from.
    pub(crate) agent: Option<IpAddr>,
}

impl Default for SflowSettings {
    fn default() -> SflowSettings {
        SflowSettings {
            collector: None,
            sampling: 1000,
            polling: Duration::from_secs(20),
            agent: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Collector {
    /// An IP address or a name.
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl fmt::Display for Collector {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(out, "[{}]:{}", self.host, self.port),
            false => write!(out, "{}:{}", self.host, self.port),
        }
    }
}

/// A name whose last label is a number would be taken for a misspelt address.
fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let labels = || text.strip_suffix('.').unwrap_or(text).rsplit('.');
    labels().all(is_label)
        && labels()
            .next()
            .is_some_and(|last| !last.bytes().all(|byte| byte.is_ascii_digit()))
}

fn parse_collector(text: &str) -> Option<Collector> {
    let bare = text
        .strip_prefix('[')
        .and_then(|text| text.strip_suffix(']'))
        .unwrap_or(text);
    let address = text
        .parse()
        .or_else(|_| bare.parse().map(|ip| SocketAddr::new(ip, IANA_PORT)));
    let (host, port) = match (address, text.split_once(':')) {
        (Ok(address), _) => (
            Some(address.ip())
                .filter(|ip| !ip.is_unspecified())?
                .to_string(),
            address.port(),
        ),
        (_, Some((host, port))) if is_host_name(host) => (host.to_owned(), port.parse().ok()?),
        _ => (is_host_name(text).then_some(text)?.to_owned(), IANA_PORT),
    };
    (port != 0).then_some(Collector { host, port })
}

pub(super) fn collector(value: Value<'_>) -> Result<Option<Collector>, Fault> {
    let parsed = value
        .as_text()
        .and_then(|text| parse_collector(text.trim()));
    parsed.map(Some).ok_or_else(|| value.expected(r#"an address or a name, with any UDP port, such as "192.0.2.9", "[2001:db8::9]:6343" or "flows.example.net""#))
}

pub(super) fn agent(value: Value<'_>) -> Result<Option<IpAddr>, Fault> {
    let parsed = value.as_text().and_then(|text| text.trim().parse().ok());
    parsed
        .map(Some)
        .ok_or_else(|| value.expected(r#"an IP address, such as "192.0.2.1""#))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_collector_is_an_address_or_a_name_with_or_without_a_port() {
        for (text, meaning) in [
            ("192.0.2.9", "192.0.2.9:6343"),
            ("192.0.2.9:1", "192.0.2.9:1"),
            ("2001:db8::9", "[2001:db8::9]:6343"),
            ("[2001:db8::9]", "[2001:db8::9]:6343"),
            ("[2001:db8::9]:1", "[2001:db8::9]:1"),
            ("flows.example.net", "flows.example.net:6343"),
            ("flows:1", "flows:1"),
        ] {
            assert_eq!(parse_collector(text).unwrap().to_string(), meaning);
        }
        for text in [
            "",
            "6343",
            ":6343",
            "192.0.2",
            "192.0.2.256",
            "0.0.0.0",
            "flows:0",
            "flows:65536",
            "udp://flows",
            "a b",
        ] {
            assert_eq!(parse_collector(text), None, "{text}");
        }
    }
}
