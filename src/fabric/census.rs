//! Which stations the table has, with their wrapped filter, kept current from the table's feed.

use foldhash::HashSet;

use crate::bridge::{Fdb, Reader, Selector, key};
use crate::sketch::{Parameters, Sketch, SketchError};

const KEYS_MAGIC: &[u8; 8] = b"GUIRAky1";

pub(crate) struct Census {
    keys: HashSet<u64>,
    /// With the default parameters.
    filter: Sketch,
}

fn usual_sketch(keys: &HashSet<u64>) -> Sketch {
    Sketch::of(Parameters::default(), keys.iter().copied()).expect("the defaults are in range")
}

impl Default for Census {
    fn default() -> Census {
        let keys = HashSet::default();
        Census {
            filter: usual_sketch(&keys),
            keys,
        }
    }
}

impl Census {
    pub(crate) fn catch_up(&mut self, fdb: &Fdb) {
        let Some(changed) = fdb.feed(Reader::Census).take() else {
            self.keys = fdb
                .stations(Selector::ALL)
                .iter()
                .map(|station| key(station.vlan, station.address))
                .collect();
            self.filter = usual_sketch(&self.keys);
            return;
        };
        for (vlan, address) in changed {
            let key = key(vlan, address);
            match fdb.station(vlan, address) {
                Some(_) if self.keys.insert(key) => self.filter.insert(key),
                None if self.keys.remove(&key) => self.filter.remove(key),
                _ => {}
            }
        }
    }

    pub(crate) fn sketch(&self, parameters: Parameters) -> Result<Sketch, SketchError> {
        if parameters == self.filter.parameters() {
            Ok(self.filter.clone())
        } else {
            Sketch::of(parameters, self.keys())
        }
    }

    pub(crate) fn keys(&self) -> impl ExactSizeIterator<Item = u64> {
        self.keys.iter().copied()
    }
}

/// A magic word, the number of keys, and the keys.
pub(crate) fn encode_keys(keys: impl ExactSizeIterator<Item = u64>) -> Vec<u8> {
    let count = keys.len() as u64;
    KEYS_MAGIC
        .iter()
        .copied()
        .chain([count].into_iter().chain(keys).flat_map(u64::to_be_bytes))
        .collect()
}

pub(crate) fn keys_message_len(keys: usize) -> usize {
    KEYS_MAGIC.len() + (1 + keys) * size_of::<u64>()
}

pub(crate) fn decode_keys(message: &[u8]) -> Option<Vec<u64>> {
    let ([count, keys @ ..], []) = message.strip_prefix(KEYS_MAGIC)?.as_chunks() else {
        return None;
    };
    (u64::from_be_bytes(*count) == keys.len() as u64)
        .then(|| keys.iter().copied().map(u64::from_be_bytes).collect())
}
