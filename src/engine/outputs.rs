//! All that one worker hands switched frames to: its sender for each port, mirrors' files, and observers.

use arrayvec::ArrayVec;

use super::join::Joiner;
use super::retag::{self, Copies, Retagger};
use crate::bridge::{Egress, Retagging};
use crate::frame::shared::prefetch_value;
use crate::frame::{BATCH, Batch, Frame, FrameSet, Nanos, PortId};
use crate::port::{Loss, PortCounters, PortError, Transmit};
use crate::telemetry::Observer;

const MOST_OBSERVERS: usize = 8;
/// A batch for more ports than this has their senders prefetched, so that those cache misses overlap.
const FEW_PORTS: usize = 8;

/// An observer, with what is needed to take it off again.
pub(crate) struct ObserverSlot {
    pub(crate) id: u64,
    /// The port whose removal ends it, if any.
    pub(crate) port: Option<PortId>,
    pub(crate) observer: Box<dyn Observer>,
}

/// For each mirror, one worker's way into its file, if it has one.
pub(crate) type MirrorFiles = Vec<Option<Box<dyn Transmit>>>;

/// One worker's sender and counters for one port. All that a frame without loss needs is in the first cache line.
#[derive(Default)]
#[repr(C, align(64))]
struct TxPort {
    sender: Option<Box<dyn Transmit>>,
    takes_tails: bool,
    /// Whether the port is in [`Outputs::backlogged`].
    is_backlogged: bool,
    counters: PortCounters,
}

/// What is known of all the frames of a batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Form {
    pub(super) has_tails: bool,
    pub(super) is_writable: bool,
}

pub(super) struct Outputs {
    /// By port index. It has room for all there can be.
    ports: Vec<TxPort>,
    /// The ports whose senders have frames waiting. It has room for all there can be.
    backlogged: Vec<PortId>,
    pub(super) mirror_files: MirrorFiles,
    pub(super) observers: ArrayVec<ObserverSlot, MOST_OBSERVERS>,
    retagger: Retagger,
    /// Holds the copies for one port at a time.
    translator: Retagger,
    pub(super) joiner: Joiner,
}

impl TxPort {
    /// A `joiner` is given if some frames have tails.
    #[inline(always)]
    fn send(
        &mut self,
        port: PortId,
        (frames, selection): (&[Frame<'_>], FrameSet),
        joiner: Option<&mut Joiner>,
        backlogged: &mut Vec<PortId>,
    ) -> Result<(), PortError> {
        let Some(sender) = &mut self.sender else {
            return Ok(());
        };
        match joiner.filter(|_| !self.takes_tails) {
            Some(joiner) => {
                joiner.transmit(&mut **sender, frames, selection, &mut self.counters)?
            }
            None => sender.transmit(frames, selection, &mut self.counters)?,
        }
        if sender.has_backlog() && !std::mem::replace(&mut self.is_backlogged, true) {
            backlogged.push(port);
        }
        Ok(())
    }
}

impl Outputs {
    pub(super) fn new() -> Outputs {
        Outputs {
            ports: Vec::with_capacity(PortId::LIMIT),
            backlogged: Vec::with_capacity(PortId::LIMIT),
            mirror_files: Vec::new(),
            observers: ArrayVec::new(),
            retagger: Retagger::new(),
            translator: Retagger::new(),
            joiner: Joiner::new(),
        }
    }

    pub(super) fn swap_sender(
        &mut self,
        port: PortId,
        sender: &mut Option<Box<dyn Transmit>>,
        takes_tails: bool,
    ) {
        self.ports
            .resize_with(self.ports.len().max(port.index() + 1), TxPort::default);
        let own = &mut self.ports[port.index()];
        std::mem::swap(&mut own.sender, sender);
        own.takes_tails = takes_tails;
        if let Some(old) = sender {
            old.discard_backlog(&mut own.counters);
        }
        if own.sender.is_none() {
            own.counters = PortCounters::default();
        }
    }

    pub(super) fn counters(&self) -> impl Iterator<Item = &PortCounters> {
        self.ports.iter().map(|port| &port.counters)
    }

    /// Hands the frames just switched to their ports and mirrors.
    #[inline]
    pub(super) fn transmit(
        &mut self,
        egress: Egress<'_>,
        frames: &mut [Frame<'_>],
        form: Form,
    ) -> Result<(), PortError> {
        if egress.port_count() > FEW_PORTS {
            for (port, _) in egress.ports() {
                if let Some(TxPort {
                    sender: Some(sender),
                    ..
                }) = self.ports.get(port.index())
                {
                    prefetch_value(&**sender);
                }
            }
        }
        let mut retagging = egress.retagging();
        if form.is_writable && !egress.has_mirrors() {
            // SAFETY: each frame of the batch is switched once, and only observers and mirrors would want it as
            // it came. The bridge keeps no frame.
            #[allow(unsafe_code)]
            unsafe {
                retag::in_place(frames, &mut retagging)
            };
        }
        let needs_copies = !(retagging.tagged | retagging.untagged).is_empty();
        let has_extras =
            egress.has_mirrors() || egress.has_special_ports() || !self.observers.is_empty();
        if needs_copies || has_extras || form.has_tails {
            self.transmit_in_full(egress, frames, &retagging, form.has_tails)
        } else {
            self.transmit_as_they_are(egress, frames)
        }
    }

    /// The loop is apart so that it keeps all it needs in registers.
    #[inline(never)]
    fn transmit_as_they_are(
        &mut self,
        egress: Egress<'_>,
        frames: &[Frame<'_>],
    ) -> Result<(), PortError> {
        let ports = &mut self.ports[..];
        for (port, selection) in egress.ports() {
            if let Some(own) = ports.get_mut(port.index()) {
                own.send(port, (frames, selection), None, &mut self.backlogged)?;
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn transmit_in_full(
        &mut self,
        egress: Egress<'_>,
        frames: &[Frame<'_>],
        retagging: &Retagging<'_>,
        has_tails: bool,
    ) -> Result<(), PortError> {
        let Outputs {
            ports,
            backlogged,
            mirror_files,
            observers,
            retagger,
            translator,
            joiner,
        } = self;
        let mut send = |port: PortId, frames: &[Frame<'_>], selection: FrameSet| {
            if let Some(own) = ports
                .get_mut(port.index())
                .filter(|own| own.sender.is_some())
            {
                if egress.is_reserved(port) {
                    own.counters.count_lost(Loss::Full, selection.len());
                } else {
                    own.send(
                        port,
                        (frames, selection),
                        has_tails.then_some(&mut *joiner),
                        backlogged,
                    )?;
                }
                for slot in observers.iter_mut() {
                    slot.observer
                        .sent([port, egress.logical(port)], frames, selection);
                }
            }
            Ok(())
        };
        let mut send = |port, frames: &[Frame<'_>], selection| {
            let Some(vtep_of) = egress.vteps_on(port) else {
                return send(port, frames, selection);
            };
            let addressed = frames
                .iter()
                .take(BATCH)
                .enumerate()
                .map(|(i, frame)| Frame {
                    remote: vtep_of(i),
                    ..*frame
                });
            send(port, &addressed.collect::<Batch<'_>>(), selection)
        };
        let mut send = |port, frames: &[Frame<'_>], selection| match egress
            .members_of(port, frames, selection)
        {
            Some(mut shares) => shares.try_for_each(|(member, share)| send(member, frames, share)),
            None => send(port, frames, selection),
        };
        let mut copies = Copies::new();
        retagger.copy(frames, retagging, &mut copies);
        for (port, selection) in egress.ports() {
            let untagged = egress.untagged_on(port, selection);
            copies.lend(
                frames,
                (selection & !untagged, untagged),
                selection,
                |frames| match egress.tags_on(port) {
                    Some(tag_of) => send(
                        port,
                        &translator.translate(frames, selection & !untagged, tag_of),
                        selection,
                    ),
                    None => send(port, frames, selection),
                },
            )?;
        }
        for (number, taken) in egress
            .mirrored()
            .enumerate()
            .filter(|(_, taken)| !taken.all().is_empty())
        {
            let selection = taken.all();
            copies.lend(
                frames,
                (taken.tagged, taken.untagged),
                selection,
                |frames| match (taken.port, mirror_files.get_mut(number)) {
                    (Some(port), _) => send(port, frames, selection),
                    (None, Some(Some(file))) => {
                        file.transmit(frames, selection, &mut PortCounters::default())
                    }
                    (None, _) => Ok(()),
                },
            )?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn count_received(&mut self, frames: &[Frame<'_>]) {
        let Some(port) = frames.first().map(|frame| frame.ingress) else {
            return;
        };
        let (bytes, other_ports) = frames.iter().fold((0, 0), |(bytes, other_ports), frame| {
            (
                bytes + u64::from(frame.wire_len),
                other_ports | frame.ingress.0 ^ port.0,
            )
        });
        let mut count = |port: PortId, frames, bytes| {
            if let Some(TxPort { counters, .. }) = self.ports.get_mut(port.index()) {
                counters.rx += frames;
                counters.rx_bytes += bytes;
            }
        };
        // Only captures, and VXLAN ports that share a socket, mix ports in a batch.
        if other_ports == 0 {
            count(port, frames.len() as u64, bytes);
        } else {
            for frame in frames {
                count(frame.ingress, 1, frame.wire_len.into());
            }
        }
    }

    /// Offers a frame that mirrors and observers have seen already.
    pub(super) fn transmit_again(
        &mut self,
        port: PortId,
        data: &[u8],
        now: Nanos,
    ) -> Result<(), PortError> {
        let frames = [Frame::new(data, now, PortId::NONE)];
        self.ports.get_mut(port.index()).map_or(Ok(()), |own| {
            own.send(
                port,
                (&frames, FrameSet::only(0)),
                None,
                &mut self.backlogged,
            )
        })
    }

    pub(super) fn received(&self, port: PortId) -> u64 {
        self.ports
            .get(port.index())
            .map_or(0, |own| own.counters.rx)
    }

    /// The number of frames that the port's queue has had no room for.
    pub(super) fn lost_as_full(&self, port: PortId) -> u64 {
        self.ports
            .get(port.index())
            .map_or(0, |own| own.counters.lost_as_full())
    }

    pub(super) fn count_full(&mut self, port: PortId) {
        if let Some(own) = self.ports.get_mut(port.index()) {
            own.counters.count_lost(Loss::Full, 1);
        }
    }

    /// Undoes the count of a frame that will be offered again.
    pub(super) fn retract_full(&mut self, port: PortId) {
        if let Some(own) = self.ports.get_mut(port.index()) {
            own.counters.retract_full();
        }
    }

    /// Gives each sender that has frames waiting another try.
    #[inline]
    pub(super) fn flush_backlogs(&mut self) -> Result<(), PortError> {
        let mut result = Ok(true);
        self.backlogged.retain(|port| {
            let TxPort {
                sender,
                counters,
                is_backlogged,
                ..
            } = &mut self.ports[port.index()];
            *is_backlogged = sender.as_mut().is_some_and(|sender| {
                result = std::mem::replace(&mut result, Ok(true)).and(sender.flush(counters));
                sender.has_backlog()
            });
            *is_backlogged
        });
        result.map(drop)
    }

    /// Returns whether every sender is empty. One that fails keeps no other from being flushed.
    pub(super) fn flush(&mut self) -> Result<bool, PortError> {
        let ports = self
            .ports
            .iter_mut()
            .filter_map(|port| Some(port.sender.as_mut()?.flush(&mut port.counters)));
        let files = self
            .mirror_files
            .iter_mut()
            .flatten()
            .map(|file| file.flush(&mut PortCounters::default()));
        let mut all = Ok(true);
        for flushed in ports.chain(files) {
            all = all.and_then(|all| Ok(flushed? && all));
        }
        all
    }

    /// Counts the frames that still wait for room as lost.
    pub(super) fn discard_backlogs(&mut self) {
        for TxPort {
            sender, counters, ..
        } in &mut self.ports
        {
            sender
                .iter_mut()
                .for_each(|sender| sender.discard_backlog(counters));
        }
    }

    /// The largest backlog of any port, in bytes.
    pub(super) fn unsent_bytes(&self) -> usize {
        let senders = self.ports.iter().filter_map(|port| port.sender.as_ref());
        senders
            .map(|sender| sender.unsent_bytes())
            .max()
            .unwrap_or(0)
    }
}
