//! The frames of a batch that each port gets, kept so that a batch costs nothing for a port that it does not use.

use crate::frame::{FrameSet, PortId, PortMask};

/// Every value that an entry's port field can take, so that indexing by it needs no check.
const PORT_FIELD: usize = 1 << 12;

pub(super) struct EgressSets {
    /// The number of ports in `used`.
    len: usize,
    /// The frames for every port. Until [`EgressSets::spread`], a port's own set names the exceptions.
    flooded: FrameSet,
    /// The ports whose sets are not empty.
    used: [PortId; PORT_FIELD],
    by_port: [FrameSet; PORT_FIELD],
}

impl EgressSets {
    pub(super) const EMPTY: EgressSets = EgressSets {
        len: 0,
        flooded: FrameSet::EMPTY,
        used: [PortId(0); PORT_FIELD],
        by_port: [FrameSet::EMPTY; PORT_FIELD],
    };

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        for port in self.used.iter().take(self.len) {
            self.by_port[port.index() % PORT_FIELD] = FrameSet::EMPTY;
        }
        (self.len, self.flooded) = (0, FrameSet::EMPTY);
    }

    /// Gives the port `frames`, which must not be empty.
    #[inline(always)]
    pub(super) fn add(&mut self, port: PortId, frames: FrameSet) {
        let own = &mut self.by_port[port.index() % PORT_FIELD];
        self.used[self.len % PORT_FIELD] = port;
        self.len += usize::from(own.is_empty());
        *own |= frames;
    }

    /// Gives `frames` to each port in one word of a set.
    #[inline(always)]
    pub(super) fn add_to_word(&mut self, word: usize, ports: PortMask, frames: FrameSet) {
        for bit in ports.positions() {
            self.add(PortId((word * 64 + bit) as u16), frames);
        }
    }

    /// Gives each of `frames` to its own port. The ports are listed in a loop of their own, since a load
    /// may have to wait for the address of any earlier store.
    #[inline(always)]
    pub(super) fn add_each(&mut self, frames: FrameSet, port_of: impl Fn(usize) -> PortId) {
        let mut first_of_port = FrameSet::EMPTY;
        for i in frames.positions() {
            let own = &mut self.by_port[port_of(i).index() % PORT_FIELD];
            first_of_port |= FrameSet(u64::from(own.is_empty()) << i);
            *own |= FrameSet::only(i);
        }
        let mut len = self.len;
        for i in first_of_port.positions() {
            self.used[len % PORT_FIELD] = port_of(i);
            len += 1;
        }
        self.len = len;
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Gives `frames` to every port but those that they are also [added](EgressSets::add) to.
    #[inline(always)]
    pub(super) fn flood(&mut self, frames: FrameSet) {
        self.flooded |= frames;
    }

    #[inline(always)]
    pub(super) fn floods(&self) -> FrameSet {
        self.flooded
    }

    /// Takes `frames` away from the ports that may not have them. Returns those that any had.
    #[inline(always)]
    pub(super) fn take_back(
        &mut self,
        frames: FrameSet,
        may_have: impl Fn(PortId) -> bool,
    ) -> FrameSet {
        let (mut taken, mut kept) = (FrameSet::EMPTY, 0);
        for position in 0..self.len.min(PORT_FIELD) {
            let port = self.used[position];
            let own = &mut self.by_port[port.index() % PORT_FIELD];
            if !may_have(port) {
                (taken, *own) = (taken | *own & frames, *own & !frames);
            }
            self.used[kept % PORT_FIELD] = port;
            kept += usize::from(!own.is_empty());
        }
        self.len = kept;
        taken
    }

    /// Enters the floods in the sets of the first `ports`, and lists those in ascending order.
    pub(super) fn spread(&mut self, ports: usize) {
        for port in self
            .used
            .iter()
            .take(self.len)
            .filter(|port| port.index() >= ports)
        {
            self.by_port[port.index() % PORT_FIELD] = FrameSet::EMPTY;
        }
        self.len = 0;
        for (port, own) in (0..).map(PortId).zip(&mut self.by_port).take(ports) {
            *own = *own ^ self.flooded;
            self.used[self.len % PORT_FIELD] = port;
            self.len += usize::from(!own.is_empty());
        }
        self.flooded = FrameSet::EMPTY;
    }

    #[inline(always)]
    pub(super) fn of(&self, port: PortId) -> FrameSet {
        self.by_port[port.index() % PORT_FIELD]
    }

    #[inline(always)]
    pub(super) fn iter(&self) -> impl Iterator<Item = (PortId, FrameSet)> {
        self.used
            .iter()
            .take(self.len)
            .map(|port| (*port, self.of(*port)))
    }
}
