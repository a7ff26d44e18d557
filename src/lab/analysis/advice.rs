//! Turns an analysis into advice in plain words, and into configuration.

use std::fmt::Write;

use super::information::HashQuality;
use super::masks::MaskAnalysis;
use super::result::{Analysis, MIN_ADDRESSES, Recommendation};

/// Two hashes count as equally good if their information in eight bits is this close.
const EQUIVALENT_BITS: f64 = 0.25;
const MIN_SLOTS: usize = 4096;

fn hash_advice(analysis: &Analysis) -> String {
    if !analysis.enough_addresses {
        return format!(
            "There are too few addresses to judge the hashes: {}, where at least {MIN_ADDRESSES} are needed. Capture for longer or on a busier link, or try --field both. CRC-32 is a safe choice meanwhile.",
            analysis.addresses
        );
    }
    let first_window = |hash: &HashQuality| hash.widest().next().unwrap_or(0.0);
    let crc = first_window(&analysis.hashes[1]);
    let octet = &analysis.best_octet;
    let mut alternatives: Vec<_> = analysis.hashes[2..]
        .iter()
        .map(|hash| (hash.name.clone(), first_window(hash)))
        .collect();
    alternatives.push((
        format!("octet {} of the address alone", octet.number),
        octet.information,
    ));
    alternatives.retain(|(_, bits)| *bits >= crc - EQUIVALENT_BITS);
    let alternatives: Vec<_> = alternatives
        .iter()
        .map(|(name, bits)| format!("{name} ({bits:.2})"))
        .collect();
    let cheaper = if alternatives.is_empty() {
        "No cheaper hash comes near it.".to_owned()
    } else {
        format!(
            "On these addresses, cheaper hashes do about as well or better: {}.",
            alternatives.join(", ")
        )
    };
    format!(
        "An 8-bit index from CRC-32 saves {crc:.2} steps of a binary search for each frame. {cheaper}"
    )
}

fn mask_advice(masks: &MaskAnalysis, wanted: f64, config: &mut String) -> String {
    let groups = match (masks.groups.len(), masks.assumed) {
        (0, _) => return "The capture has no multicast that a mask would filter, so the default mask will do; give --groups to size one.".to_owned(),
        (1, true) => "the busiest group (choose your own with --groups)".to_owned(),
        (count, true) => format!("the {count} busiest groups (choose your own with --groups)"),
        (1, false) => "the group given".to_owned(),
        (count, false) => format!("the {count} groups given"),
    };
    let Some((size, hash)) = masks.smallest(wanted) else {
        *config += "\n[multicast]\nmask_bits = 65536\n";
        return format!(
            "For {groups}, no mask of up to 65,536 bits rejects {:.1}% of the rest. Take the largest, and leave multicast.exact on.",
            wanted * 100.0
        );
    };
    let _ = write!(
        config,
        "\n[multicast]\nmask_bits = {}\nhash = \"{hash}\"\n",
        size.bits
    );
    let measured = match size.measured.get(&hash.to_string()) {
        Some(share) => format!(
            "it rejects {:.1}% of the other multicast frames here",
            share * 100.0
        ),
        None => "the capture has no other multicast to try it on".to_owned(),
    };
    format!(
        "For {groups}, take a mask of {} bits with {hash}: {measured}, and the formula expects {:.1}%.",
        size.bits,
        size.formula * 100.0
    )
}

pub(super) fn recommend(analysis: &Analysis, rejection: f64) -> Recommendation {
    let stations = analysis.stations;
    let slots = (2 * stations).next_power_of_two().max(MIN_SLOTS);
    let mut config = format!("[table]\nslots = {slots}\n");
    let table = format!(
        "A table of {slots} slots has room for twice the capture's stations, of which there are {stations}."
    );
    Recommendation {
        text: vec![
            hash_advice(analysis),
            mask_advice(&analysis.masks, rejection, &mut config),
            table,
        ],
        config,
    }
}
