//! Adding tags to a batch's frames and taking them off: in place where that can be done, and otherwise in
//! copies, each made once for all ports.

use crate::bridge::Retagging;
use crate::capture::MAX_FRAME;
use crate::frame::shared::copy_private;
use crate::frame::writable::{self, ADDRESSES, TAG};
use crate::frame::{BATCH, Batch, Frame, FrameSet};

/// Room for two copies of the largest batch. Pages that are never reached cost nothing.
pub(super) struct Retagger(Box<[u8]>);

/// The whole batch as trunks send it, and as access ports do. Either is empty if no frame that is
/// wanted in that form differs from how it came.
pub(super) struct Copies<'a> {
    tagged: Batch<'a>,
    untagged: Batch<'a>,
}

/// `frame` with `tag` in place of the `removed` bytes behind its addresses, in the front of `room`.
#[inline(always)]
fn copy<'a, const ADDED: usize>(
    frame: &Frame<'a>,
    removed: usize,
    tag: [u8; ADDED],
    room: &mut &'a mut [u8],
) -> Option<Frame<'a>> {
    let (addresses, rest) = (
        frame.data.first_chunk::<ADDRESSES>()?,
        frame.data.get(ADDRESSES + removed..)?,
    );
    let data = room.split_off_mut(..ADDRESSES + ADDED + rest.len())?;
    data[..ADDRESSES].copy_from_slice(addresses);
    data[ADDRESSES..][..ADDED].copy_from_slice(&tag);
    copy_private(rest, &mut data[ADDRESSES + ADDED..]);
    let mut copy = *frame;
    copy.set_retagged(data, ADDED as i16 - removed as i16);
    Some(copy)
}

/// [`copy`] fails only for a frame longer than any built-in port receives, which then leaves empty.
fn lost<'a>(frame: &Frame<'a>) -> Frame<'a> {
    Frame {
        data: &[],
        tail: None,
        ..*frame
    }
}

/// Retags the frames that leave in only one form where they lie, and takes them out of `retagging`.
///
/// # Safety
///
/// `frames` must be of a [writable](Batch::is_writable) batch, and be given here only once. No copy of one may be
/// used again.
#[allow(unsafe_code)]
#[inline]
pub(super) unsafe fn in_place(frames: &mut [Frame<'_>], retagging: &mut Retagging<'_>) {
    let Retagging {
        tagged,
        untagged,
        came_tagged,
        in_both_forms,
        tags,
    } = *retagging;
    let tagged_here = tagged & !in_both_forms;
    for_each_of(frames, tagged_here & !came_tagged, move |i, frame| {
        // SAFETY: by the caller's promise. No frame is in two of the three sets.
        unsafe { writable::retag(frame, 0, tags[i].to_be_bytes()) }
    });
    for_each_of(frames, tagged_here & came_tagged, move |i, frame| {
        // SAFETY: as above.
        unsafe { writable::retag(frame, TAG, tags[i].to_be_bytes()) }
    });
    for_each_of(frames, untagged & !in_both_forms, |_, frame| {
        // SAFETY: as above.
        unsafe { writable::retag(frame, TAG, []) }
    });
    (retagging.tagged, retagging.untagged) = (tagged & in_both_forms, untagged & in_both_forms);
}

#[inline(always)]
fn for_each_of<'a>(
    frames: &mut [Frame<'a>],
    selection: FrameSet,
    visit: impl Fn(usize, &mut Frame<'a>),
) {
    /// The whole batch, which is the usual selection, takes a plain loop with registers of its own.
    #[inline(never)]
    fn for_all<'a>(frames: &mut [Frame<'a>], visit: impl Fn(usize, &mut Frame<'a>)) {
        (0..BATCH)
            .zip(frames)
            .for_each(|(i, frame)| visit(i, frame));
    }

    if selection == FrameSet::first(frames.len()) {
        return for_all(frames, visit);
    }
    for i in selection.positions() {
        if let Some(frame) = frames.get_mut(i) {
            visit(i, frame);
        }
    }
}

impl Retagger {
    pub(super) fn new() -> Retagger {
        Retagger(vec![0; 2 * BATCH * (MAX_FRAME as usize + TAG)].into())
    }

    /// The batch with the tags that `tag_of` gives to some of `tagged`, in place of their own.
    pub(super) fn translate<'a>(
        &'a mut self,
        frames: &[Frame<'a>],
        tagged: FrameSet,
        tag_of: impl Fn(usize) -> Option<u32>,
    ) -> Batch<'a> {
        let mut room = &mut self.0[..];
        let translate =
            |(i, frame): (usize, &Frame<'a>)| match tagged.contains(i).then(|| tag_of(i)).flatten()
            {
                Some(tag) => {
                    copy(frame, TAG, tag.to_be_bytes(), &mut room).unwrap_or_else(|| lost(frame))
                }
                None => *frame,
            };
        frames
            .iter()
            .take(BATCH)
            .enumerate()
            .map(translate)
            .collect()
    }

    #[inline]
    pub(super) fn copy<'a>(
        &'a mut self,
        frames: &[Frame<'a>],
        retagging: &Retagging<'_>,
        copies: &mut Copies<'a>,
    ) {
        let mut room = &mut self.0[..];
        if !retagging.tagged.is_empty() {
            copies
                .tagged
                .extend(
                    frames
                        .iter()
                        .zip(retagging.tags)
                        .enumerate()
                        .map(|(i, (frame, tag))| {
                            if !retagging.tagged.contains(i) {
                                return *frame;
                            }
                            copy(
                                frame,
                                TAG * usize::from(retagging.came_tagged.contains(i)),
                                tag.to_be_bytes(),
                                &mut room,
                            )
                            .unwrap_or_else(|| lost(frame))
                        }),
                );
        }
        if !retagging.untagged.is_empty() {
            copies
                .untagged
                .extend(frames.iter().take(BATCH).enumerate().map(|(i, frame)| {
                    if !retagging.untagged.contains(i) {
                        return *frame;
                    }
                    copy(frame, TAG, [], &mut room).unwrap_or_else(|| lost(frame))
                }));
        }
    }
}

impl<'a> Copies<'a> {
    #[inline(always)]
    pub(super) fn new() -> Copies<'a> {
        Copies {
            tagged: Batch::new(),
            untagged: Batch::new(),
        }
    }

    /// Shows `send` the batch with the frames in `tagged` and in `untagged` in those forms.
    #[inline]
    pub(super) fn lend<T>(
        &self,
        frames: &[Frame<'a>],
        (tagged, untagged): (FrameSet, FrameSet),
        selection: FrameSet,
        send: impl FnOnce(&[Frame<'a>]) -> T,
    ) -> T {
        let [with, without] = [&self.tagged, &self.untagged].map(|copies| {
            if copies.is_empty() {
                frames
            } else {
                &copies[..]
            }
        });
        if selection == tagged || self.tagged.is_empty() && self.untagged.is_empty() {
            return send(with);
        }
        if selection == untagged {
            return send(without);
        }
        let forms = frames.iter().zip(with).zip(without).enumerate().take(BATCH);
        let mixed: Batch<'a> = forms
            .map(
                |(i, ((came, with), without))| match (tagged.contains(i), untagged.contains(i)) {
                    (true, _) => *with,
                    (_, true) => *without,
                    _ => *came,
                },
            )
            .collect();
        send(&mixed)
    }
}
