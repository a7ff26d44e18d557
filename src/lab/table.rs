//! Benchmarks the table alone: lookups, memory, and the time of each call that inserts.
//!
//! The peers in `bench/peers` make the same keys and look them up in the same order.

use std::hint::black_box;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::LabError;
use crate::cuckoo::{Options, Table};
use crate::frame::BATCH;
use crate::simd::Simd;
use crate::telemetry::{Latency, latency_histogram};

/// Inserts are timed over this last share of the slots: from 90% to 95%, by default.
const TIMED_LOAD: f64 = 0.05;
const MAX_PROBES: usize = 1 << 22;
/// After this many steps an insertion is taken to have failed.
const MAX_INSERT_STEPS: u32 = 1_000_000;

pub(crate) struct Plan {
    pub(crate) table: Options,
    pub(crate) load: f64,
    pub(crate) ops_per_packet: u32,
    /// How long hits are timed, and then misses.
    pub(crate) duration: Duration,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) slots: usize,
    pub(crate) entries: usize,
    pub(crate) bytes_per_entry: f64,
    pub(crate) hit_mops: f64,
    pub(crate) miss_mops: f64,
    pub(crate) ops_per_packet: u32,
    /// The time of an insert with `ops_per_packet` steps.
    pub(crate) insert_ns: Latency,
    /// The time of each further `ops_per_packet` steps that an insert needed, as later frames would
    /// make them.
    pub(crate) follow_up_ns: Latency,
    /// The time of an insert with all the steps that it needs.
    pub(crate) run_to_completion_ns: Latency,
    /// A checksum of the keys looked up, which shows that a peer had the same input.
    pub(crate) input_checksum: u32,
    pub(crate) simd: String,
}

/// Maps a number to a key by a bijection on 60 bits, so that no two numbers give one key.
fn key(number: usize) -> u64 {
    const MASK: u64 = (1 << 60) - 1;
    [0x9e37_79b9_7f4a_7c15, 0xbf58_476d_1ce4_e5b9]
        .into_iter()
        .fold(number as u64 + 1, |bits, odd| {
            let product = bits.wrapping_mul(odd) & MASK;
            product ^ product >> 30
        })
}

/// Draws keys to look up from the `entries` keys that start at number `first`.
fn probes(first: usize, entries: usize) -> Vec<u64> {
    (0..(4 * entries).min(MAX_PROBES).next_multiple_of(BATCH))
        .map(|draw| key(first + (key(draw) % entries as u64) as usize))
        .collect()
}

/// Fills a new table. Returns it with the times of the last inserts and of their follow-up calls.
fn fill(
    plan: &Plan,
    entries: usize,
    steps_per_call: u32,
    simd: Simd,
) -> Result<(Table, [Latency; 2]), LabError> {
    let table = Table::with_simd(
        &Options {
            max_load: 1.0,
            ..plan.table.clone()
        },
        simd,
    )
    .map_err(LabError::new)?;
    let mut writer = table.try_writer().expect("the table is new");
    let untimed = entries.saturating_sub((table.slots() as f64 * TIMED_LOAD).ceil() as usize);
    let mut times = [latency_histogram(), latency_histogram()];
    for number in 0..entries {
        let key = key(number);
        for call in 0..MAX_INSERT_STEPS / steps_per_call {
            let start = (number >= untimed).then(Instant::now);
            if call == 0 {
                writer.insert(key, number as u16).map_err(LabError::new)?;
            }
            writer.drain(steps_per_call as usize);
            if let Some(start) = start {
                times[usize::from(call > 0)].saturating_record(start.elapsed().as_nanos() as u64);
            }
            if writer.queue_len() == 0 {
                break;
            }
        }
        if writer.queue_len() > 0 {
            let ways = plan.table.ways;
            let reached = number as f64 / table.slots() as f64;
            return Err(LabError::new(format!(
                "this table of {ways} ways was full at a load of {reached:.3}; lower --load"
            )));
        }
    }
    drop(writer);
    Ok((table, times.each_ref().map(Latency::of)))
}

/// Measures millions of lookups a second, in batches of 64. It fails unless all hit, or all miss,
/// as `hits` says.
fn lookup_rate(
    table: &Table,
    probes: &[u64],
    hits: bool,
    duration: Duration,
) -> Result<f64, LabError> {
    let start = Instant::now();
    let mut done = 0;
    let mut values = [None; BATCH];
    for run in probes.chunks(1 << 16).cycle() {
        let mut found = 0;
        for keys in run.chunks(BATCH) {
            found += table.get_batch(keys, black_box(&mut values));
        }
        if found != run.len() * usize::from(hits) {
            return Err(LabError::new(format!(
                "{found} of {} lookups hit; this is a fault in Guira, please report it",
                run.len()
            )));
        }
        done += run.len();
        if start.elapsed() >= duration {
            break;
        }
    }
    Ok(done as f64 / start.elapsed().as_secs_f64() / 1e6)
}

pub(crate) fn measure(plan: &Plan, simd: Simd) -> Result<Measured, LabError> {
    let entries = (((plan.table.slots - plan.table.slots % plan.table.ways) as f64 * plan.load)
        as usize)
        .max(1);
    let (_, [run_to_completion_ns, _]) = fill(plan, entries, MAX_INSERT_STEPS, simd)?;
    let (table, [insert_ns, follow_up_ns]) = fill(plan, entries, plan.ops_per_packet, simd)?;
    let (present, absent) = (probes(0, entries), probes(entries, entries));
    Ok(Measured {
        slots: table.slots(),
        entries,
        bytes_per_entry: table.bytes() as f64 / entries as f64,
        hit_mops: lookup_rate(&table, &present, true, plan.duration)?,
        miss_mops: lookup_rate(&table, &absent, false, plan.duration)?,
        ops_per_packet: plan.ops_per_packet,
        insert_ns,
        follow_up_ns,
        run_to_completion_ns,
        input_checksum: present.iter().chain(&absent).fold(0, |sum: u32, key| {
            sum.wrapping_mul(31).wrapping_add(*key as u32)
        }),
        simd: simd.to_string(),
    })
}
