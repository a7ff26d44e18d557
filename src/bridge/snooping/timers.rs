//! Timers of two lengths. Those of one length end in the order they start, so each kind is a list.

use crate::frame::Nanos;

#[derive(Clone, Copy)]
pub(super) enum Length {
    Long,
    Short,
}

#[derive(Clone, Copy)]
struct Node {
    before: usize,
    after: usize,
    end: Nanos,
}

/// Two rings, whose heads follow the timers. A stopped timer is a ring of its own.
pub(super) struct Timers(Box<[Node]>);

impl Timers {
    pub(super) fn new(count: usize) -> Timers {
        Timers(
            (0..count + 2)
                .map(|own| Node {
                    before: own,
                    after: own,
                    end: Nanos::MAX,
                })
                .collect(),
        )
    }

    fn head(&self, length: Length) -> usize {
        self.0.len() - 1 - length as usize
    }

    pub(super) fn end(&self, timer: usize) -> Nanos {
        self.0[timer].end
    }

    pub(super) fn stop(&mut self, timer: usize) {
        let Node { before, after, .. } = self.0[timer];
        (self.0[before].after, self.0[after].before) = (after, before);
        self.0[timer] = Node {
            before: timer,
            after: timer,
            end: Nanos::MAX,
        };
    }

    pub(super) fn start(&mut self, timer: usize, length: Length, end: Nanos) {
        self.stop(timer);
        let after = self.head(length);
        let before = std::mem::replace(&mut self.0[after].before, timer);
        self.0[before].after = timer;
        self.0[timer] = Node { before, after, end };
    }

    /// The earliest end, and whose it is. It is `Nanos::MAX` if none runs.
    pub(super) fn first(&self) -> (Nanos, usize) {
        let [long, short] =
            [Length::Long, Length::Short].map(|length| self.0[self.head(length)].after);
        (self.end(long), long).min((self.end(short), short))
    }
}
