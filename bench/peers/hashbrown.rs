//! Measures hashbrown's lookups as `guira bench table` measures Guira's, on the same keys. It is
//! here for scale: it allows no reader beside a writer, and grows by rehashing everything at once.
//!
//! Usage: `hashbrown SLOTS LOAD SECONDS`

use std::hint::black_box;
use std::time::Instant;

fn key(number: u64) -> u64 {
    let mut bits = number + 1;
    for odd in [0x9e37_79b9_7f4a_7c15, 0xbf58_476d_1ce4_e5b9] {
        bits = bits.wrapping_mul(odd) & ((1 << 60) - 1);
        bits ^= bits >> 30;
    }
    bits
}

fn main() {
    let arguments: Vec<f64> = std::env::args()
        .skip(1)
        .filter_map(|argument| argument.parse().ok())
        .collect();
    let [slots, load, seconds] = arguments[..] else {
        eprintln!("usage: hashbrown SLOTS LOAD SECONDS");
        std::process::exit(2);
    };
    let (entries, mut checksum) = ((slots * load) as u64, 0u32);
    let table: hashbrown::HashMap<u64, u16> = (0..entries)
        .map(|number| (key(number), number as u16))
        .collect();
    let [hits, misses] = [0, entries].map(|first| {
        let draws = 0..(4 * entries).min(1 << 22).next_multiple_of(64);
        let probes: Vec<u64> = draws.map(|draw| key(first + key(draw) % entries)).collect();
        checksum = probes.iter().fold(checksum, |sum, key| {
            sum.wrapping_mul(31).wrapping_add(*key as u32)
        });
        let (start, mut done) = (Instant::now(), 0);
        for run in probes
            .chunks(1 << 16)
            .cycle()
            .take_while(|_| start.elapsed().as_secs_f64() < seconds)
        {
            let found = run
                .iter()
                .filter(|key| black_box(table.get(*key).copied()).is_some())
                .count();
            assert_eq!(found, if first == 0 { run.len() } else { 0 });
            done += run.len();
        }
        done as f64 / start.elapsed().as_secs_f64() / 1e6
    });
    println!(r#"{{"hit_mops": {hits}, "miss_mops": {misses}, "input_checksum": {checksum}}}"#);
}
