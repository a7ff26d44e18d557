//! Surviving a peer that shrinks the file behind memory which it has shared.
//!
//! Touching a page past the file's end raises SIGBUS. The handler puts private zeros in the place of
//! that whole mapping, so that the access completes, and raises the mapping's alarm.

use std::ffi::{c_int, c_void};
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::sync::{Arc, OnceLock};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

use super::waker::Waker;

/// Enough for every port to have all its regions.
const MOST_MAPPINGS: usize = 1 << 15;

const PAGE_SIZES: [usize; 4] = [4 << 10, 64 << 10, 2 << 20, 1 << 30];

/// Tells a port's thread that its peer's memory has gone.
pub(crate) struct Alarm {
    raised: AtomicBool,
    waker: Arc<Waker>,
}

impl Alarm {
    pub(crate) fn new(waker: Arc<Waker>) -> Arc<Alarm> {
        Arc::new(Alarm {
            raised: AtomicBool::new(false),
            waker,
        })
    }

    pub(crate) fn take(&self) -> bool {
        self.raised.swap(false, SeqCst)
    }
}

struct Entry {
    /// Null while the entry is free.
    alarm: AtomicPtr<Alarm>,
    /// Odd while the range is valid. The handler cannot lock, so it reads this before and after.
    version: AtomicUsize,
    start: AtomicUsize,
    end: AtomicUsize,
}

static ENTRIES: [Entry; MOST_MAPPINGS] = [const {
    Entry {
        alarm: AtomicPtr::new(ptr::null_mut()),
        version: AtomicUsize::new(0),
        start: AtomicUsize::new(0),
        end: AtomicUsize::new(0),
    }
}; MOST_MAPPINGS];

/// The handler from before ours, which gets every other SIGBUS.
static PREVIOUS: OnceLock<libc::sigaction> = OnceLock::new();

/// Keeps a mapping known to the handler.
pub(super) struct Registration {
    entry: &'static Entry,
    _alarm: Arc<Alarm>,
}

impl Registration {
    /// # Safety
    ///
    /// `range` must be a whole mapping that outlives the result, and whose contents may turn to zeros.
    pub(super) unsafe fn new(range: Range<usize>, alarm: &Arc<Alarm>) -> io::Result<Registration> {
        PREVIOUS.get_or_init(install);
        let own = Arc::as_ptr(alarm).cast_mut();
        let claim = |entry: &&Entry| {
            entry
                .alarm
                .compare_exchange(ptr::null_mut(), own, SeqCst, SeqCst)
                .is_ok()
        };
        let entry = ENTRIES
            .iter()
            .find(claim)
            .ok_or(io::ErrorKind::OutOfMemory)?;
        entry.start.store(range.start, SeqCst);
        entry.end.store(range.end, SeqCst);
        entry.version.fetch_add(1, SeqCst);
        Ok(Registration {
            entry,
            _alarm: alarm.clone(),
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.entry.version.fetch_add(1, SeqCst);
        self.entry.alarm.store(ptr::null_mut(), SeqCst);
    }
}

fn install() -> libc::sigaction {
    // SAFETY: it holds only integers and an optional function, for which zero is valid.
    let [mut own, mut previous]: [libc::sigaction; 2] = unsafe { std::mem::zeroed() };
    own.sa_sigaction = handle as *const () as usize;
    own.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
    // SAFETY: both structures are valid, and `handle` does only what a handler may.
    unsafe { libc::sigaction(libc::SIGBUS, &own, &mut previous) };
    previous
}

/// Returns whether `address` was in a registered mapping, which is now zeros.
fn replace_mapping_at(address: usize) -> bool {
    let found = ENTRIES.iter().find_map(|entry| {
        let version = entry.version.load(SeqCst);
        let range = entry.start.load(SeqCst)..entry.end.load(SeqCst);
        (version % 2 == 1 && range.contains(&address) && entry.version.load(SeqCst) == version)
            .then_some((entry, range))
    });
    let Some((entry, range)) = found else {
        return false;
    };
    let (access, kind) = (
        ProtFlags::READ | ProtFlags::WRITE,
        MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE,
    );
    let replace = |part: Range<usize>| {
        // SAFETY: the registration allows this, and the faulting thread keeps the mapping alive.
        unsafe { mmap_anonymous(part.start as *mut _, part.len(), access, kind) }.is_ok()
    };
    // A limit on memory may refuse the whole. Then one page must do, of whichever size the mapping has.
    let page = |size: usize| {
        (address & !(size - 1)).max(range.start)..((address | (size - 1)) + 1).min(range.end)
    };
    let replaced = replace(range.clone()) || PAGE_SIZES.map(page).into_iter().any(replace);
    // SAFETY: that mapping's registration owns the alarm.
    let alarm = unsafe { &*entry.alarm.load(SeqCst) };
    alarm.raised.store(true, SeqCst);
    alarm.waker.wake();
    replaced
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`, which for a fault has an address.
    let address = unsafe { ((*info).si_code > 0).then(|| (*info).si_addr() as usize) };
    if address.is_some_and(replace_mapping_at) {
        return;
    }
    match PREVIOUS
        .get()
        .filter(|previous| ![libc::SIG_DFL, libc::SIG_IGN].contains(&previous.sa_sigaction))
    {
        Some(previous) => {
            // SAFETY: this is a handler's address. One that takes only the signal ignores the other two.
            let previous: extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void) =
                unsafe { std::mem::transmute(previous.sa_sigaction) };
            previous(signal, info, context);
        }
        // SAFETY: both calls are allowed in a handler. The signal ends the process once this returns.
        None => unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        },
    }
}
