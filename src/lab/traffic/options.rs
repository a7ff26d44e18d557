//! What traffic to make: the options, their spellings and their allowed ranges.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

pub(super) const MAX_SIZE: u16 = 9216;
const SIZES: RangeInclusive<u16> = 64..=MAX_SIZE;
const MAX_HOSTS: u32 = 1 << 24;
/// Group addresses stay distinct in the 23 bits that reach the Ethernet address.
const MAX_GROUPS: u32 = 1 << 22;
const MAX_VLANS: u16 = 4094;
/// At this exponent one host already has 92% of the draws, and finding it a peer takes about 13
/// tries.
const MAX_EXPONENT: f64 = 4.0;

/// An option, or a combination of options, that describes no traffic.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{option} must be {allowed}, not {given}")]
pub(crate) struct TrafficError {
    option: &'static str,
    allowed: String,
    given: String,
}

impl TrafficError {
    fn new(option: &'static str, allowed: impl Display, given: impl Display) -> TrafficError {
        TrafficError {
            option,
            allowed: allowed.to_string(),
            given: given.to_string(),
        }
    }
}

fn within<T: PartialOrd + Display>(
    option: &'static str,
    given: T,
    range: RangeInclusive<T>,
) -> Result<(), TrafficError> {
    if range.contains(&given) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(TrafficError::new(
        option,
        format_args!("from {least} to {most}"),
        given,
    ))
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TrafficOptions {
    pub(crate) hosts: u32,
    pub(crate) sizes: Sizes,
    pub(crate) addresses: Addresses,
    pub(crate) popularity: Popularity,
    /// The share of frames sent to one of `groups` multicast groups.
    pub(crate) multicast: f64,
    pub(crate) groups: u32,
    /// The share of frames that are broadcast.
    pub(crate) broadcast: f64,
    /// The share of frames whose sender is a new station that replaces an old one.
    pub(crate) churn: f64,
    /// The number of VLANs, or 0 for untagged frames. Hosts talk only within their VLAN, one of
    /// `1..=vlans`.
    pub(crate) vlans: u16,
    /// Host `i` is on side `i % sides`. With more than one, unicast always crosses sides.
    pub(crate) sides: u32,
    pub(crate) seed: u64,
}

impl Default for TrafficOptions {
    fn default() -> TrafficOptions {
        TrafficOptions {
            hosts: 1000,
            sizes: Sizes::Fixed(64),
            addresses: Addresses::Sequential,
            popularity: Popularity::Uniform,
            multicast: 0.0,
            groups: 16,
            broadcast: 0.0,
            churn: 0.0,
            vlans: 0,
            sides: 1,
            seed: 1,
        }
    }
}

impl TrafficOptions {
    pub(crate) fn check(&self) -> Result<(), TrafficError> {
        within("hosts", self.hosts, 2..=MAX_HOSTS)?;
        self.sizes.check()?;
        self.popularity.check()?;
        within("multicast", self.multicast, 0.0..=1.0)?;
        within("broadcast", self.broadcast, 0.0..=1.0)?;
        within(
            "multicast plus broadcast",
            self.multicast + self.broadcast,
            0.0..=1.0,
        )?;
        within(
            "groups",
            self.groups,
            u32::from(self.multicast > 0.0)..=MAX_GROUPS,
        )?;
        within("churn", self.churn, 0.0..=1.0)?;
        within("vlans", self.vlans, 0..=MAX_VLANS)?;
        if u32::from(self.vlans) > self.hosts / 2 {
            let allowed = format!(
                "at most {}, since each needs two of the hosts",
                self.hosts / 2
            );
            return Err(TrafficError::new("vlans", allowed, self.vlans));
        }
        if !(1..=self.hosts).contains(&self.sides) {
            let allowed = format!("from 1 to the number of hosts, {}", self.hosts);
            return Err(TrafficError::new("sides", allowed, self.sides));
        }
        Ok(())
    }
}

/// How stations get their Ethernet addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Addresses {
    /// Counting up from 02:00:00:00:00:01
    Sequential,
    /// Scattered over all locally administered addresses
    Random,
}

/// Frame sizes. They count the check sequence, as RFC 2544 does: 64 is 60 bytes in a capture.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Sizes {
    Fixed(u16),
    Range(RangeInclusive<u16>),
    /// Every entry is equally likely.
    List(Vec<u16>),
    /// The sizes are 64, 594 and 1518, in the ratio 7:4:1.
    Imix,
}

impl Sizes {
    pub(super) fn draw(&self, rng: &mut fastrand::Rng) -> u16 {
        match self {
            Sizes::Fixed(size) => *size,
            Sizes::Range(range) => rng.u16(range.clone()),
            Sizes::List(sizes) => sizes[rng.u32(..sizes.len() as u32) as usize],
            Sizes::Imix => match rng.u8(..12) {
                0..7 => 64,
                7..11 => 594,
                _ => 1518,
            },
        }
    }

    fn check(&self) -> Result<(), TrafficError> {
        let check = |size: &u16| within("sizes", *size, SIZES);
        match self {
            Sizes::Fixed(size) => check(size),
            Sizes::Range(range) if range.is_empty() => {
                let given = format!("{}-{}", range.start(), range.end());
                Err(TrafficError::new(
                    "sizes",
                    "a range with the smaller size first",
                    given,
                ))
            }
            Sizes::Range(range) => check(range.start()).and(check(range.end())),
            Sizes::List(sizes) if sizes.is_empty() => {
                Err(TrafficError::new("sizes", "one size or more", "none"))
            }
            Sizes::List(sizes) => sizes.iter().try_for_each(check),
            Sizes::Imix => Ok(()),
        }
    }
}

impl FromStr for Sizes {
    type Err = TrafficError;

    fn from_str(text: &str) -> Result<Sizes, TrafficError> {
        let size = |part: &str| {
            part.trim().parse().map_err(|_| {
                let allowed =
                    format!("from 64 to {MAX_SIZE}, written like 64, 64-1518, 64,512,1518 or imix");
                TrafficError::new("sizes", allowed, format_args!("{text:?}"))
            })
        };
        let sizes = if text.trim().eq_ignore_ascii_case("imix") {
            Sizes::Imix
        } else if let Some((least, most)) = text.split_once('-') {
            Sizes::Range(size(least)?..=size(most)?)
        } else if text.contains(',') {
            Sizes::List(text.split(',').map(size).collect::<Result<_, _>>()?)
        } else {
            Sizes::Fixed(size(text)?)
        };
        sizes.check().map(|()| sizes)
    }
}

/// How often each host of a VLAN sends and receives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Popularity {
    Uniform,
    /// The kth host's weight is k to the minus this exponent.
    Zipf(f64),
}

impl Popularity {
    fn check(self) -> Result<(), TrafficError> {
        match self {
            Popularity::Uniform => Ok(()),
            Popularity::Zipf(exponent) => within(
                "the Zipf exponent of popularity",
                exponent,
                0.0..=MAX_EXPONENT,
            ),
        }
    }
}

impl FromStr for Popularity {
    type Err = TrafficError;

    fn from_str(text: &str) -> Result<Popularity, TrafficError> {
        let popularity = match text.trim().to_ascii_lowercase().as_str() {
            "uniform" => Popularity::Uniform,
            "zipf" => Popularity::Zipf(0.99),
            other => other
                .strip_prefix("zipf:")
                .and_then(|exponent| exponent.parse().ok())
                .map(Popularity::Zipf)
                .ok_or_else(|| {
                    let allowed = "uniform, zipf, or zipf with an exponent like zipf:1.2";
                    TrafficError::new("popularity", allowed, format_args!("{text:?}"))
                })?,
        };
        popularity.check().map(|()| popularity)
    }
}
