//! Which stations the table has, with their wrapped filter, kept current from the table's events.

use std::sync::{Arc, Mutex};

use foldhash::HashSet;

use super::shared::Shared;
use crate::bridge::{Bridge, Event, Selector, key};
use crate::sketch::{Parameters, Sketch, SketchError, keys};
use crate::sync::lock;
use crate::telemetry::{Interest, Subscription};

/// It starts at the first question, so a switch that nobody asks pays nothing.
pub(crate) struct FdbSketch {
    shared: Arc<Shared>,
    copy: Mutex<Option<TableCopy>>,
}

struct TableCopy {
    changes: Subscription,
    keys: HashSet<u64>,
    /// The sketch of `keys` under the default parameters.
    filter: Sketch,
}

fn list(bridge: &Bridge) -> (HashSet<u64>, Sketch) {
    let stations = bridge.fdb.stations(Selector::ALL);
    let keys: HashSet<u64> = stations
        .iter()
        .map(|station| key(station.vlan, station.address))
        .collect();
    let filter =
        Sketch::of(Parameters::default(), keys.iter().copied()).expect("the defaults are in range");
    (keys, filter)
}

impl TableCopy {
    /// An event only says which station to look up again. After any was lost, the table is listed.
    fn catch_up(&mut self, bridge: &Bridge) {
        let (events, lost) = self.changes.take(usize::MAX);
        if lost > 0 {
            (self.keys, self.filter) = list(bridge);
            return;
        }
        for (vlan, address) in events.iter().filter_map(Event::station) {
            let key = key(vlan, address);
            match bridge.fdb.station(vlan, address) {
                Some(_) if self.keys.insert(key) => self.filter.insert(key),
                None if self.keys.remove(&key) => self.filter.remove(key),
                _ => {}
            }
        }
    }
}

impl FdbSketch {
    pub(super) fn new(shared: Arc<Shared>) -> FdbSketch {
        FdbSketch {
            shared,
            copy: Mutex::new(None),
        }
    }

    /// Keeps a copy that has been started from falling behind, unless somebody is reading it.
    pub(super) fn refresh(&self) {
        if let Ok(Some(copy)) = self.copy.try_lock().as_deref_mut() {
            copy.catch_up(&self.shared.bridge);
        }
    }

    fn read<T>(&self, read: impl FnOnce(&TableCopy) -> T) -> T {
        let mut copy = lock(&self.copy);
        let copy = copy.get_or_insert_with(|| {
            let changes = self.shared.events.subscribe(Interest::Stations);
            let (keys, filter) = list(&self.shared.bridge);
            TableCopy {
                changes,
                keys,
                filter,
            }
        });
        copy.catch_up(&self.shared.bridge);
        read(copy)
    }

    pub(crate) fn sketch_message(&self, parameters: Parameters) -> Result<Vec<u8>, SketchError> {
        self.read(|copy| {
            if parameters == copy.filter.parameters() {
                Ok(copy.filter.encode())
            } else {
                Sketch::of(parameters, copy.keys.iter().copied()).map(|sketch| sketch.encode())
            }
        })
    }

    pub(crate) fn keys_message(&self) -> Vec<u8> {
        self.read(|copy| keys::encode(copy.keys.iter().copied()))
    }
}
