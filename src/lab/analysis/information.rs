//! Measures how much a hash's bits tell of an address, after sections 5 and 7 of Jain's report.

use serde::Serialize;

use crate::frame::{Mac, ones};
use crate::hash::AddressHash;

/// The widest window of a hash that is measured, in bits.
pub(crate) const MAX_WINDOW: usize = 8;

/// The quality of one hash on a capture's addresses.
#[derive(Serialize)]
pub(crate) struct HashQuality {
    pub(crate) name: String,
    /// The information in each window, indexed by first bit and then by width less one. No window
    /// runs past the hash's end.
    pub(crate) information: Vec<Vec<f64>>,
    /// The correlation of every two bits over distinct addresses, or `None` where one never
    /// changes.
    pub(crate) correlation: Vec<Vec<Option<f64>>>,
}

/// The frames and the distinct addresses that have one value of a window.
type Cell = (u64, u64);

/// Returns −Σ q·log2 p: the steps of a binary search that hashing into these cells saves a frame.
fn information(cells: &[Cell]) -> f64 {
    let (frames, addresses) = cells
        .iter()
        .fold((0, 0), |sum, cell| (sum.0 + cell.0, sum.1 + cell.1));
    let saved =
        |cell: &Cell| cell.0 as f64 / frames as f64 * (addresses as f64 / cell.1 as f64).log2();
    cells
        .iter()
        .filter(|cell| cell.1 > 0)
        .map(saved)
        .fold(0.0, |sum, saved| sum + saved)
}

/// Returns the information in the windows of each width from bit `start`. `hashes` pairs each hash,
/// aligned to the top of its word, with its frames.
fn windows(hashes: &[(u64, u64)], start: usize, widest: usize) -> Vec<f64> {
    let mut cells = vec![(0, 0); 1 << widest];
    for (hash, frames) in hashes {
        let cell = &mut cells[(hash << start >> (64 - widest)) as usize];
        *cell = (cell.0 + frames, cell.1 + 1);
    }
    let narrower = |cells: &Vec<Cell>| {
        (cells.len() > 2).then(|| {
            cells
                .chunks(2)
                .map(|pair| (pair[0].0 + pair[1].0, pair[0].1 + pair[1].1))
                .collect()
        })
    };
    let mut all: Vec<f64> = std::iter::successors(Some(cells), narrower)
        .map(|cells| information(&cells))
        .collect();
    all.reverse();
    all
}

fn correlation(hashes: &[(u64, u64)], width: usize) -> Vec<Vec<Option<f64>>> {
    let mut both_set = vec![vec![0u64; width]; width];
    for chunk in hashes.chunks(64) {
        let mut columns = [0u64; 64];
        for (position, (hash, _)) in chunk.iter().enumerate() {
            for bit in ones(*hash) {
                columns[63 - bit] |= 1 << position;
            }
        }
        for (row, one) in both_set.iter_mut().zip(columns) {
            for (count, other) in row.iter_mut().zip(columns) {
                *count += u64::from((one & other).count_ones());
            }
        }
    }
    let all = hashes.len() as f64;
    let covariance = |a: usize, b: usize| {
        all * both_set[a][b] as f64 - both_set[a][a] as f64 * both_set[b][b] as f64
    };
    let pearson = |a, b| {
        Some(covariance(a, b) / (covariance(a, a) * covariance(b, b)).sqrt())
            .filter(|value: &f64| value.is_finite())
    };
    (0..width)
        .map(|a| (0..width).map(|b| pearson(a, b)).collect())
        .collect()
}

impl HashQuality {
    /// Measures `hash` on distinct `addresses`, each paired with its number of frames.
    pub(super) fn of(hash: AddressHash, addresses: &[(Mac, u64)]) -> HashQuality {
        let width = hash.whole(Mac::BROADCAST).1 as usize;
        let hashes: Vec<_> = addresses
            .iter()
            .map(|(address, frames)| (hash.whole(*address).0 << (64 - width), *frames))
            .collect();
        HashQuality {
            name: if let AddressHash::Bits(_) = hash {
                "bits".to_owned()
            } else {
                hash.to_string()
            },
            information: (0..width)
                .map(|start| windows(&hashes, start, MAX_WINDOW.min(width - start)))
                .collect(),
            correlation: correlation(&hashes, width),
        }
    }

    /// Yields the information in each window of eight bits.
    pub(crate) fn widest(&self) -> impl Iterator<Item = f64> {
        self.information
            .iter()
            .filter_map(|windows| windows.get(MAX_WINDOW - 1).copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counts_of_the_paper_s_table_1_give_its_1_59_bits() {
        let table: [Cell; 4] = [
            (1_252_479, 239),
            (219_989, 71),
            (148_725, 55),
            (424_807, 130),
        ];
        let mut addresses = Vec::new();
        for (last_bits, (frames, count)) in (0..).zip(table) {
            let frames_of = |n| if n == 0 { frames - (count - 1) } else { 1 };
            addresses
                .extend((0..count).map(|n| (Mac::from_bits(n << 2 | last_bits), frames_of(n))));
        }
        let found = HashQuality::of(AddressHash::Bits(0), &addresses).information[46][1];
        // The paper's terms come from shares that it has rounded.
        let terms = table
            .map(|(frames, count)| frames as f64 / 2_046_000.0 * (495.0 / count as f64).log2());
        assert!(
            (found - terms.iter().sum::<f64>()).abs() < 1e-12 && (found - 1.59).abs() < 0.02,
            "{found}"
        );
        assert!(
            terms
                .iter()
                .zip([0.65, 0.31, 0.22, 0.41])
                .all(|(ours, theirs)| (ours - theirs).abs() < 0.015),
            "{terms:?}"
        );
    }
}
