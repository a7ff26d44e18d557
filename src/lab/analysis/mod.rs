//! Which hash, and how large a mask, suit the addresses of a capture.

mod advice;
mod information;
mod masks;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use foldhash::{HashMap, HashSet};
use serde::Serialize;

pub(crate) use self::advice::Recommendation;
pub(crate) use self::information::{Hash, WIDEST};
pub(crate) use self::masks::{Filtering, is_filtered};
use super::{LabError, trace, trials};
use crate::frame::Mac;
use crate::hash::AddressHash;

/// With fewer, most of an octet's 256 values would be empty under any hash.
pub(crate) const FEWEST_ADDRESSES: usize = 32;
const HASHES: [AddressHash; 5] = [
    AddressHash::Bits(0),
    AddressHash::Crc32,
    AddressHash::Fletcher,
    AddressHash::ModChecksum,
    AddressHash::XorFold,
];

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Field {
    #[value(alias = "dst")]
    Destination,
    #[value(alias = "src")]
    Source,
    Both,
}

pub(crate) struct Plan<'a> {
    pub(crate) capture: &'a Path,
    pub(crate) field: Field,
    pub(crate) groups: &'a [Mac],
    pub(crate) rejection: f64,
}

#[derive(Serialize)]
pub(crate) struct Analysis {
    pub(crate) field: Field,
    pub(crate) frames: u64,
    /// Distinct, in the field.
    pub(crate) addresses: usize,
    /// Distinct pairs of a VLAN and a source.
    pub(crate) stations: usize,
    pub(crate) enough_addresses: bool,
    pub(crate) hashes: Vec<Hash>,
    pub(crate) best_octet: Octet,
    pub(crate) masks: Filtering,
    pub(crate) recommendation: Recommendation,
}

#[derive(Serialize)]
pub(crate) struct Octet {
    /// From 1.
    pub(crate) number: usize,
    pub(crate) information: f64,
}

pub(crate) fn analyze(plan: &Plan<'_>, progress: &Arc<AtomicU64>) -> Result<Analysis, LabError> {
    // Frames to an address, and from it.
    let (mut counts, mut stations, mut frames) =
        (HashMap::<Mac, [u64; 2]>::default(), HashSet::default(), 0);
    trace::walk(plan.capture, progress, |_, header| {
        counts.entry(header.destination).or_default()[0] += 1;
        counts.entry(header.source).or_default()[1] += 1;
        stations
            .extend(Some((header.vlan, header.source)).filter(|(_, source)| source.is_station()));
        frames += 1;
        counts.len().max(stations.len())
    })?;
    let in_field = |field| {
        let frames = |[to, from]: [u64; 2]| {
            to * u64::from(field != Field::Source) + from * u64::from(field != Field::Destination)
        };
        counts
            .iter()
            .map(|(address, counts)| (*address, frames(*counts)))
            .filter(|(_, frames)| *frames > 0)
            .collect::<Vec<_>>()
    };
    let addresses = in_field(plan.field);
    let hashes = trials::run(HASHES.len(), 0, |number, _| {
        Ok(Hash::of(HASHES[number], &addresses))
    })?;
    let octets = (1..)
        .zip(hashes[0].widest().step_by(8))
        .map(|(number, information)| Octet {
            number,
            information,
        });
    let mut analysis = Analysis {
        field: plan.field,
        frames,
        addresses: addresses.len(),
        stations: stations.len(),
        enough_addresses: addresses.len() >= FEWEST_ADDRESSES,
        best_octet: octets
            .max_by(|a, b| a.information.total_cmp(&b.information))
            .expect("an address has octets"),
        hashes,
        masks: Filtering::of(&in_field(Field::Destination), plan.groups),
        recommendation: Recommendation::default(),
    };
    analysis.recommendation = advice::recommend(&analysis, plan.rejection);
    Ok(analysis)
}
