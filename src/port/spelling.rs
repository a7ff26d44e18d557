//! Ports as the command line spells them: `eth0`, `xdp:eth0`, `tap:tap0` or `memif:a.sock,id=1`.

use std::str::FromStr;

use super::dgram::DgramSettings;
use super::memif::MemifSettings;
use super::peer::{Address, SocketSettings};
use super::spec::PortSpec;

/// The `KEY=VALUE` items behind a socket's address.
struct Options<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Options<'a> {
    /// Returns the `N` addresses that come first.
    fn parse<const N: usize>(
        text: &'a str,
        keys: &[&str],
        example: &str,
    ) -> Result<([&'a str; N], Options<'a>), String> {
        let items: Vec<_> = text.split(',').collect();
        let (addresses, rest) = items
            .split_first_chunk::<N>()
            .ok_or_else(|| format!("an address is missing; write it like {example}"))?;
        let option = |item: &&'a str| {
            let known = item.split_once('=').filter(|(key, _)| keys.contains(key));
            known.ok_or_else(|| {
                format!(
                    "{item:?} is not an option of this port; use {}=VALUE",
                    keys.join("=VALUE or ")
                )
            })
        };
        Ok((
            *addresses,
            Options(rest.iter().map(option).collect::<Result<_, _>>()?),
        ))
    }

    fn text(&self, key: &str) -> Option<String> {
        self.0
            .iter()
            .rfind(|(own, _)| *own == key)
            .map(|(_, value)| (*value).to_owned())
    }

    fn number<T: FromStr + PartialOrd + std::fmt::Display>(
        &self,
        key: &str,
        range: std::ops::RangeInclusive<T>,
    ) -> Result<Option<T>, String> {
        let refusal = |text| {
            format!(
                "`{key}` cannot be {text:?}; use a whole number from {} to {}",
                range.start(),
                range.end()
            )
        };
        self.text(key)
            .map(|text| {
                text.parse()
                    .ok()
                    .filter(|number| range.contains(number))
                    .ok_or_else(|| refusal(text))
            })
            .transpose()
    }
}

impl FromStr for PortSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<PortSpec, String> {
        let Some((kind, rest)) = text.split_once(':') else {
            return Ok(PortSpec::Interface(text.parse()?, None));
        };
        let socket = |address, options: &Options<'_>| {
            SocketSettings::new(address, kind.ends_with("-client"), options.text("group"))
        };
        Ok(match kind {
            "tap" => PortSpec::Tap(rest.parse()?),
            "vhost" | "vhost-client" => {
                let ([path], options) = Options::parse(rest, &["group"], "vhost:vm1.sock")?;
                PortSpec::Vhost(socket(Address::unix(path)?, &options)?)
            }
            "memif" | "memif-client" => {
                let ([path], options) = Options::parse(
                    rest,
                    &["id", "secret", "queues", "group"],
                    "memif:memif.sock,id=1",
                )?;
                let (id, queues) = (
                    options.number("id", 0..=u32::MAX)?,
                    options.number("queues", MemifSettings::QUEUES)?,
                );
                PortSpec::Memif(MemifSettings::new(
                    socket(Address::unix(path)?, &options)?,
                    id.unwrap_or(0),
                    options.text("secret").unwrap_or_default(),
                    queues,
                )?)
            }
            "stream" | "stream-client" => {
                let ([address], options) =
                    Options::parse(rest, &["group"], "stream:127.0.0.1:5000")?;
                PortSpec::Stream(socket(address.parse()?, &options)?)
            }
            "dgram" => {
                let ([local, remote], options) =
                    Options::parse(rest, &["group"], "dgram:127.0.0.1:5000,127.0.0.1:5001")?;
                PortSpec::Dgram(DgramSettings::new(
                    socket(local.parse()?, &options)?,
                    remote.parse()?,
                )?)
            }
            driver => {
                let others = "or tap, vhost, memif, stream or dgram";
                let driver = driver
                    .parse()
                    .map_err(|error| format!("{error}, {others}"))?;
                PortSpec::Interface(rest.parse()?, Some(driver))
            }
        })
    }
}

/// The same port, spelled for a process that has another working folder.
pub(crate) fn with_absolute_paths(text: &str) -> String {
    let (Ok(spec), Some((kind, rest))) = (text.parse::<PortSpec>(), text.split_once(':')) else {
        return text.to_owned();
    };
    let remote = if let PortSpec::Dgram(settings) = &spec {
        Some(&settings.remote)
    } else {
        None
    };
    let mut items: Vec<_> = rest.split(',').map(str::to_owned).collect();
    for (item, address) in items.iter_mut().zip(
        spec.socket()
            .map(|socket| &socket.address)
            .into_iter()
            .chain(remote),
    ) {
        if let Address::Path(path) = address
            && let Ok(path) = std::path::absolute(path)
        {
            *item = path.display().to_string();
        }
    }
    format!("{kind}:{}", items.join(","))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_named_after_its_socket_and_known_by_its_spelling() {
        for (text, name, identity) in [
            (
                "vhost:/run/vm1.sock,group=kvm",
                "vm1",
                "vhost:/run/vm1.sock",
            ),
            ("vhost-client:vm1", "vm1", "vhost-client:vm1"),
            ("memif:@m,secret=a=b,id=7", "m-7", "memif:@m,id=7"),
            ("stream:[::1]:5000", "stream-5000", "stream:[::1]:5000"),
            ("dgram:a.sock,b.sock", "a", "dgram:a.sock"),
        ] {
            let spec: PortSpec = text.parse().unwrap();
            assert_eq!([spec.default_name(), spec.identity()], [name, identity]);
        }
    }

    #[test]
    fn a_wrong_spelling_is_told_its_fix() {
        for (text, phrase) in [
            ("vhost:", "use one like"),
            ("vhost:a,id=1", "use group=VALUE"),
            ("memif:a,id=x", "a whole number"),
            ("memif-client:a,queues=65", "from 1 to 64"),
            ("dgram:a.sock", "an address is missing"),
            ("vhost-user:a", "vhost, memif, stream or dgram"),
            (&format!("vhost:{}", "a".repeat(108)), "a shorter folder"),
        ] {
            let message = text.parse::<PortSpec>().unwrap_err();
            assert!(message.contains(phrase), "{text}: {message}");
        }
    }
}
