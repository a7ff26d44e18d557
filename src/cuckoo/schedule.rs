//! The writer's private view of the queue: which cells are in use, and which entry is served next.

use std::collections::VecDeque;

use super::options::Policy;

/// A queued entry, which waits for a step to move it into a slot.
#[derive(Clone, Copy, Debug)]
pub(super) struct PendingMove {
    pub(super) cell: usize,
    pub(super) age: u32,
    /// The way that the entry was evicted from, or `None` for a new key.
    pub(super) from: Option<u8>,
}

impl PendingMove {
    /// Returns the way that the hints list for this entry. A new key is listed in the first.
    pub(super) fn hinted_way(self) -> usize {
        self.from.unwrap_or(0).into()
    }
}

pub(super) struct Schedule {
    policy: Policy,
    /// The order of service never outgrows its first capacity, so pushing never allocates.
    order: VecDeque<PendingMove>,
    /// One bit is set for each cell in use. The lowest free cell is always taken, to keep readers'
    /// searches short.
    used: Vec<u64>,
    span: usize,
}

impl Schedule {
    pub(super) fn new(policy: Policy, cells: usize) -> Schedule {
        Schedule {
            policy,
            order: VecDeque::with_capacity(cells),
            used: vec![0; cells / 64 + 1],
            span: 0,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.order.capacity() * size_of::<PendingMove>() + size_of_val(&*self.used)
    }

    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    /// Returns one past the highest cell in use.
    pub(super) fn span(&self) -> usize {
        self.span
    }

    pub(super) fn front(&self) -> Option<PendingMove> {
        self.order.front().copied()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = PendingMove> {
        self.order.iter().copied()
    }

    pub(super) fn cell_at(&self, position: usize) -> Option<usize> {
        self.order.get(position).map(|waiting| waiting.cell)
    }

    pub(super) fn position_of(&self, cell: usize) -> Option<usize> {
        self.order.iter().position(|waiting| waiting.cell == cell)
    }

    #[inline(always)]
    pub(super) fn take_cell(&mut self) -> usize {
        // `used` has more bits than there are cells, so some word has a zero.
        let word = self
            .used
            .iter()
            .position(|bits| *bits != u64::MAX)
            .unwrap_or(0);
        let cell = word * 64 + self.used[word].trailing_ones() as usize;
        self.used[word] |= 1 << (cell % 64);
        self.span = self.span.max(cell + 1);
        cell
    }

    #[inline(always)]
    pub(super) fn free_cell(&mut self, cell: usize) {
        self.used[cell / 64] &= !(1 << (cell % 64));
        let highest = self.used[..self.span.div_ceil(64)]
            .iter()
            .rposition(|bits| *bits != 0);
        self.span = highest.map_or(0, |word| word * 64 + self.used[word].ilog2() as usize + 1);
    }

    /// Takes the entry at `position` out of the order and frees its cell.
    #[inline(always)]
    pub(super) fn remove(&mut self, position: usize) -> Option<PendingMove> {
        let removed = if position == 0 {
            self.order.pop_front()
        } else {
            self.order.remove(position)
        };
        removed.inspect(|waiting| self.free_cell(waiting.cell))
    }

    #[inline(always)]
    pub(super) fn push(&mut self, waiting: PendingMove) {
        match self.policy {
            Policy::Naive if waiting.age == 0 => self.order.push_back(waiting),
            Policy::Rotating(oldest) if waiting.age > oldest => self.order.push_back(waiting),
            Policy::Naive | Policy::NaiveStar | Policy::Rotating(_) => {
                self.order.push_front(waiting)
            }
            Policy::PqAge => {
                let position = self.order.partition_point(|other| other.age <= waiting.age);
                self.order.insert(position, waiting);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_policy_serves_in_its_own_order() {
        let ages = [2, 0, 1, 3, 0];
        for (policy, served) in [
            (Policy::Naive, [3, 2, 0, 1, 4]),
            (Policy::NaiveStar, [4, 3, 2, 1, 0]),
            (Policy::Rotating(0), [4, 1, 0, 2, 3]),
            (Policy::Rotating(1), [4, 2, 1, 0, 3]),
            (Policy::PqAge, [1, 4, 2, 0, 3]),
        ] {
            let mut schedule = Schedule::new(policy, 8);
            for age in ages {
                let cell = schedule.take_cell();
                schedule.push(PendingMove {
                    cell,
                    age,
                    from: None,
                });
            }
            assert_eq!(
                [0, 1, 2, 3, 4].map(|position| schedule.cell_at(position).unwrap()),
                served,
                "{policy}"
            );
        }
    }
}
