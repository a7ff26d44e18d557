//! Single lookups, value replacement and scans, which any thread may do while another writes.

use super::geometry::{KEY_LIMIT, MixedKey};
use super::kernels;
use super::table::Table;

impl Table {
    /// Returns the value of `key`, whether the key is in a slot or still queued.
    #[inline]
    pub fn get(&self, key: u64) -> Option<u16> {
        (key < KEY_LIMIT).then(|| self.get_mixed(self.geometry.mix(key)))?
    }

    pub(super) fn get_mixed(&self, key: MixedKey) -> Option<u16> {
        self.store
            .get(key, self.geometry.candidates(key), |cells, word| {
                kernels::position(self.simd, cells, word)
            })
    }

    /// Changes `key`'s value from `old` to `new` without being the writer. Fails if the value is no
    /// longer `old`, or if the entry is queued.
    pub(crate) fn replace(&self, key: u64, old: u16, new: u16) -> bool {
        let found = self
            .store
            .in_slots(self.geometry.candidates(self.geometry.mix(key)));
        found.is_some_and(|(candidate, _)| {
            self.store
                .replace_word(candidate.index, candidate.word(old), candidate.word(new))
        })
    }

    /// Calls `each` for every entry, without being the writer. If [`Table::moves`] changes
    /// meanwhile, an entry that moved may have been missed or visited twice.
    pub(crate) fn scan(&self, mut each: impl FnMut(u64, u16)) {
        for index in 0..self.geometry.words() {
            let word = self.store.word(index);
            if word != 0 {
                each(
                    self.geometry.unmix(self.geometry.occupant(index, word)),
                    word as u16,
                );
            }
        }
        for key in self.store.waiting_keys() {
            if let Some(value) = self.get_mixed(key) {
                each(self.geometry.unmix(key), value);
            }
        }
    }
}
