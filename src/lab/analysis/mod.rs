//! Finds which hash, and how large a mask, suit the addresses of a capture.

mod advice;
mod information;
mod masks;
mod result;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use foldhash::{HashMap, HashSet};

pub(crate) use self::information::{HashQuality, MAX_WINDOW};
pub(crate) use self::masks::{MaskAnalysis, is_filtered};
pub(crate) use self::result::{Analysis, Field};
use self::result::{MIN_ADDRESSES, Octet, Recommendation};
use super::{LabError, trace, trials};
use crate::capture::Capture;
use crate::frame::Mac;
use crate::hash::AddressHash;

const HASHES: [AddressHash; 5] = [
    AddressHash::Bits(0),
    AddressHash::Crc32,
    AddressHash::Fletcher,
    AddressHash::ModChecksum,
    AddressHash::XorFold,
];

pub(crate) struct Plan<'a> {
    pub(crate) capture: &'a Capture,
    pub(crate) field: Field,
    pub(crate) groups: &'a [Mac],
    pub(crate) rejection: f64,
}

pub(crate) fn analyze(plan: &Plan<'_>, progress: &Arc<AtomicU64>) -> Result<Analysis, LabError> {
    // Each address has a count of the frames to it, and one of the frames from it.
    let mut counts = HashMap::<Mac, [u64; 2]>::default();
    let mut stations = HashSet::default();
    let mut frames = 0;
    trace::walk(plan.capture, progress, |_, header| {
        counts.entry(header.destination).or_default()[0] += 1;
        counts.entry(header.source).or_default()[1] += 1;
        if header.source.is_station() {
            stations.insert((header.vlan, header.source));
        }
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
        Ok(HashQuality::of(HASHES[number], &addresses))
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
        enough_addresses: addresses.len() >= MIN_ADDRESSES,
        best_octet: octets
            .max_by(|a, b| a.information.total_cmp(&b.information))
            .expect("an address has octets"),
        hashes,
        masks: MaskAnalysis::of(&in_field(Field::Destination), plan.groups),
        recommendation: Recommendation::default(),
    };
    analysis.recommendation = advice::recommend(&analysis, plan.rejection);
    Ok(analysis)
}
