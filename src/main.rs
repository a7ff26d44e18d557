//! The `guira` command.
#![allow(unsafe_code, reason = "an allocator is unsafe to implement")]

use std::alloc::{GlobalAlloc, Layout, System};

/// The system's allocator, but a failure ends the command with an error and not with an abort.
struct Explaining;

fn checked(memory: *mut u8) -> *mut u8 {
    const MESSAGE: &[u8] = b"error: memory ran out; raise any limit on it, as `ulimit -v` shows, lower table.max_slots, or use fewer of --workers, --loop and --preload-pcap\n";
    if memory.is_null() {
        // SAFETY: the message is as long as stated. Neither call allocates, or runs code that might.
        unsafe {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            libc::_exit(1);
        }
    }
    memory
}

// SAFETY: every call is passed on as it is, and so is every result that is returned.
unsafe impl GlobalAlloc for Explaining {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        checked(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Explaining = Explaining;

fn main() -> std::process::ExitCode {
    guira::run_command(std::env::args_os())
}
