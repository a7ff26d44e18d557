//! Counts the disk reads that lookups in a real history take, with elastic filters and with uniform
//! ones.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use serde::Serialize;

use super::LabError;
use super::traffic::Zipf;
use super::trials::ProgressCounter;
use crate::bridge::ChangeKind;
use crate::frame::{Mac, Vlan};
use crate::history::{Allocation, Event, Folder, PortName, Reads, Shape, Store};
use crate::sys::process;

/// Each workload is a distribution of the ElasticBF paper's Table 1: its name, its Zipf exponent,
/// and the paper's data reads with uniform and with elastic filters.
const WORKLOADS: [(&str, Option<f64>, [u32; 2]); 4] = [
    ("uniform", None, [1_525_595, 628_225]),
    ("zipf:0.99", Some(0.99), [1_585_605, 578_553]),
    ("zipf:1.1", Some(1.1), [1_634_752, 550_658]),
    ("zipf:1.2", Some(1.2), [1_667_947, 545_345]),
];
/// Progress is reported, and the stop flag checked, once in this many operations.
const STRIDE: u64 = 4096;

pub(crate) struct Plan {
    pub(crate) addresses: u32,
    pub(crate) lookups: u64,
    pub(crate) bits: u64,
    pub(crate) scratch: PathBuf,
    pub(crate) seed: u64,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) addresses: u32,
    pub(crate) lookups: u64,
    pub(crate) bits: u64,
    pub(crate) bytes: u64,
    pub(crate) index_bytes: usize,
    pub(crate) filter_budget: usize,
    pub(crate) tables_by_level: Vec<usize>,
    pub(crate) workloads: Vec<Workload>,
}

#[derive(Serialize)]
pub(crate) struct Workload {
    pub(crate) keys: &'static str,
    pub(crate) uniform: Reads,
    pub(crate) elastic: Reads,
    /// How many times fewer data reads the elastic filters took, here and in the paper.
    pub(crate) ratio: f64,
    pub(crate) paper_ratio: f64,
}

/// Maps a number to an address by a bijection on 48 bits, so that popular addresses are scattered
/// and no two numbers share one.
fn address(number: u64, seed: u64) -> Mac {
    let round = |bits: u64, odd: u64| {
        let product = Mac::from_bits(bits.wrapping_mul(odd)).to_bits();
        product ^ product >> 24
    };
    Mac::from_bits(
        [
            0x9e37_79b9_7f4a_7c15,
            0xbf58_476d_1ce4_e5b9,
            0x94d0_49bb_1331_11eb,
        ]
        .into_iter()
        .fold(number ^ seed << 32, round),
    )
}

/// Calls `each` with every number below `count`, showing progress and heeding `stop`.
fn repeat(
    count: u64,
    progress: &ProgressCounter,
    stop: &AtomicBool,
    mut each: impl FnMut(u64) -> Result<(), LabError>,
) -> Result<(), LabError> {
    for first in (0..count).step_by(STRIDE as usize) {
        (first..count.min(first + STRIDE)).try_for_each(&mut each)?;
        progress.advance(STRIDE.min(count - first));
        if stop.load(Ordering::Relaxed) {
            return Err(LabError::new("interrupted"));
        }
    }
    Ok(())
}

pub(crate) fn measure(
    plan: &Plan,
    progress: &ProgressCounter,
    stop: &AtomicBool,
) -> Result<Measured, LabError> {
    process::allow_many_files();
    let count = u64::from(plan.addresses);
    progress.add_total(count + plan.lookups * 2 * WORKLOADS.len() as u64);
    let scratch = tempfile::Builder::new()
        .prefix("guira-history-")
        .tempdir_in(&plan.scratch)
        .map_err(LabError::new)?;
    let mut store = Store::open(
        Box::new(Folder(scratch.path().to_owned())),
        Shape::default(),
        0,
    )
    .map_err(LabError::new)?;
    let mut random = Rng::with_seed(plan.seed);
    let port = PortName::from("eth0").unwrap_or_default();
    // Popularity must not follow age, or the popular addresses would all be in the last level.
    let by_rank = |rank: u64| rank * 1_000_000_007 % count;
    repeat(count, progress, stop, |number| {
        let event = Event {
            address: address(number, plan.seed),
            time: number,
            event: ChangeKind::Learned,
            port,
            vlan: Vlan::default(),
            new: true,
            ip: None,
            remote: None,
        };
        store.add(event).map_err(LabError::new)?;
        if number % STRIDE == 0 {
            while store.compact().map_err(LabError::new)? {}
        }
        Ok(())
    })?;
    store.flush().map_err(LabError::new)?;
    while store.compact().map_err(LabError::new)? {}

    let mut workloads = Vec::new();
    let filter_budget = (count * plan.bits / 8) as usize;
    for (keys, exponent, paper) in WORKLOADS {
        let zipf = exponent.map(|exponent| Zipf::new(plan.addresses, exponent));
        let random = random.fork();
        let mut reads = |allocation, budget| {
            let mut random = random.clone();
            store.reset_filters(allocation, budget);
            repeat(plan.lookups, progress, stop, |lookup| {
                let present = lookup % 2 == 0;
                let rank = match &zipf { Some(zipf) => zipf.draw(&mut random).into(), None => random.u64(..count) };
                let number = if present { by_rank(rank + 1) } else { count + rank };
                if store.knows(address(number, plan.seed)).map_err(LabError::new)? != present {
                return Err(LabError::new(
                "a lookup gave the wrong answer; this is a fault in Guira, please report it",
                ));
                }
                Ok(())
            })
            .map(|()| store.reads())
        };
        let uniform = reads(Allocation::Uniform(plan.bits), filter_budget)?;
        let elastic = reads(Allocation::Elastic, filter_budget)?;
        let [before, after] =
            [uniform, elastic].map(|reads| (reads.present + reads.false_positive).max(1) as f64);
        workloads.push(Workload {
            keys,
            uniform,
            elastic,
            ratio: before / after,
            paper_ratio: f64::from(paper[0]) / f64::from(paper[1]),
        });
    }
    Ok(Measured {
        addresses: plan.addresses,
        lookups: plan.lookups,
        bits: plan.bits,
        bytes: store.bytes(),
        index_bytes: store.index_bytes(),
        filter_budget,
        tables_by_level: store.tables_by_level(),
        workloads,
    })
}
