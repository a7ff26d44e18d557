//! Memory that is shared with another process through a file.

use std::io;
use std::ops::Deref;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use rustix::fs::{self, FileType, MemfdFlags, SealFlags};
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};

use super::sigbus::{Alarm, Registration};
use crate::frame::shared::{self, SharedBytes, Word};

/// FUSE, NFS, SMB in its three versions, 9P and Ceph, on which a page fault can wait without end.
const REMOTE_FILE_SYSTEMS: [u32; 7] = [
    0x6573_5546,
    0x6969,
    0x517b,
    0xff53_4d42,
    0xfe53_4d42,
    0x0102_1997,
    0x00c3_6400,
];

/// Part of a file, mapped for as long as this lives. If the file shrinks, it all turns to zeros.
pub(crate) struct SharedMemory {
    /// `None` only on the way in and out.
    registration: Option<Registration>,
    mapping: NonNull<[u8]>,
    /// The bytes that were asked for, within the mapping's whole pages.
    bytes: NonNull<SharedBytes>,
}

// SAFETY: the memory is only reached as atomics, and a mapping is tied to no thread.
unsafe impl Send for SharedMemory {}
// SAFETY: as for `Send`.
unsafe impl Sync for SharedMemory {}

/// A file of `len` zeros in memory, whose size no peer can change.
pub(crate) fn sealed_file(len: u64) -> io::Result<OwnedFd> {
    let file = fs::memfd_create("guira", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?;
    fs::ftruncate(&file, len)?;
    fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
    Ok(file)
}

impl SharedMemory {
    pub(crate) fn map(
        file: BorrowedFd<'_>,
        offset: u64,
        len: u64,
        alarm: &Arc<Alarm>,
    ) -> io::Result<Arc<SharedMemory>> {
        let status = fs::fstat(file)?;
        if FileType::from_raw_mode(status.st_mode) != FileType::RegularFile
            || REMOTE_FILE_SYSTEMS.contains(&(fs::fstatfs(file)?.f_type as u32))
        {
            return Err(io::Error::other(
                "it is not a file in memory or on a local disk",
            ));
        }
        if len == 0
            || offset
                .checked_add(len)
                .is_none_or(|end| end > status.st_size as u64)
        {
            return Err(io::Error::other(
                "it is empty, or reaches past the end of its file",
            ));
        }
        // A file of huge pages is mapped and unmapped only in whole ones.
        let page = (status.st_blksize as u64).max(rustix::param::page_size() as u64);
        let skipped = offset % page;
        let mapped =
            usize::try_from((skipped + len).next_multiple_of(page)).map_err(io::Error::other)?;
        let (access, kind) = (
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::SHARED | MapFlags::NORESERVE,
        );
        // SAFETY: with no address given, the kernel picks a range that overlaps nothing of ours.
        let start = unsafe {
            mmap(
                ptr::null_mut(),
                mapped,
                access,
                kind,
                file,
                offset - skipped,
            )
        }?;
        // SAFETY: this only keeps the peer's memory out of a core dump.
        let _ = unsafe { madvise(start, mapped, Advice::LinuxDontDump) };
        let start = NonNull::new(start.cast::<u8>()).ok_or(io::ErrorKind::OutOfMemory)?;
        let first = start.map_addr(|start| start.saturating_add(skipped as usize));
        let mut memory = SharedMemory {
            registration: None,
            mapping: NonNull::slice_from_raw_parts(start, mapped),
            bytes: NonNull::slice_from_raw_parts(first.cast(), len as usize),
        };
        let range = start.addr().get()..start.addr().get() + mapped;
        // SAFETY: `drop` ends the registration before it unmaps, and no reader trusts the contents.
        memory.registration = Some(unsafe { Registration::new(range, alarm) }?);
        Ok(Arc::new(memory))
    }

    /// `count` words from `offset` on, if they are there and aligned.
    pub(crate) fn words<W: Word>(
        self: &Arc<Self>,
        offset: usize,
        count: usize,
    ) -> Option<Words<W>> {
        let bytes = self
            .get(offset..)?
            .get(..count.checked_mul(size_of::<W>())?)?;
        Some(Words {
            words: shared::as_words(bytes)?.into(),
            _memory: self.clone(),
        })
    }
}

impl Deref for SharedMemory {
    type Target = SharedBytes;

    #[inline(always)]
    fn deref(&self) -> &SharedBytes {
        // SAFETY: the bytes are mapped while `self` lives, and the handler backs any that the file loses.
        unsafe { self.bytes.as_ref() }
    }
}

impl Drop for SharedMemory {
    fn drop(&mut self) {
        self.registration = None;
        // SAFETY: this is the range that `mmap` returned, and no borrow of it outlives `self`.
        let _ = unsafe { munmap(self.mapping.as_ptr().cast(), self.mapping.len()) };
    }
}

/// An array in shared memory, such as a ring, which keeps that memory mapped.
pub(crate) struct Words<W> {
    words: NonNull<[W]>,
    _memory: Arc<SharedMemory>,
}

// SAFETY: it is a shared reference to atomics, beside the owner of their memory.
unsafe impl<W: Word> Send for Words<W> {}

impl<W> Deref for Words<W> {
    type Target = [W];

    #[inline(always)]
    fn deref(&self) -> &[W] {
        // SAFETY: this came from a reference into `_memory`, which never moves its mapping.
        unsafe { self.words.as_ref() }
    }
}
