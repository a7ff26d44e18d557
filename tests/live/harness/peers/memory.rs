//! A peer's shared memory, with bytes on either side that the switch is not given.
#![allow(unsafe_code, reason = "the standard library maps no files")]

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU16};

use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

/// What the bytes around the region hold.
pub const CANARY: u8 = 0xc5;
/// The region neither starts nor ends with a page, so the switch maps some of these.
const GUARD: usize = 2048;

pub struct Memory {
    pub file: OwnedFd,
    /// Where the region starts in the file.
    pub offset: usize,
    mapping: &'static [AtomicU8],
}

impl Memory {
    pub const LEN: usize = (16 << 20) + 1024;

    /// memif's regions start with their file, so they have no guard before them.
    pub fn new(has_offset: bool) -> Memory {
        let offset = if has_offset { GUARD } else { 0 };
        let (file, len) = (
            memfd_create("peer", MemfdFlags::CLOEXEC).unwrap(),
            offset + Memory::LEN + GUARD,
        );
        ftruncate(&file, len as u64).unwrap();
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an unused range, which stays mapped until `drop` and is used only as atomics.
        let mapping = unsafe {
            let start = mmap(
                std::ptr::null_mut(),
                len,
                access,
                MapFlags::SHARED,
                &file,
                0,
            );
            std::slice::from_raw_parts(start.unwrap().cast(), len)
        };
        let memory = Memory {
            file,
            offset,
            mapping,
        };
        memory.guards().for_each(|byte| byte.store(CANARY, Relaxed));
        memory
    }

    fn guards(&self) -> impl Iterator<Item = &AtomicU8> {
        let after = &self.mapping[self.offset + Memory::LEN..];
        self.mapping[..self.offset].iter().chain(after)
    }

    pub fn guards_are_whole(&self) -> bool {
        self.guards().all(|byte| byte.load(Relaxed) == CANARY)
    }

    fn bytes(&self, at: usize, len: usize) -> &[AtomicU8] {
        &self.mapping[self.offset..][..Memory::LEN][at..at + len]
    }

    pub fn read(&self, at: usize, len: usize) -> Vec<u8> {
        self.bytes(at, len)
            .iter()
            .map(|byte| byte.load(Relaxed))
            .collect()
    }

    pub fn write(&self, at: usize, bytes: &[u8]) {
        for (to, byte) in self.bytes(at, bytes.len()).iter().zip(bytes) {
            to.store(*byte, Relaxed);
        }
    }

    fn word(&self, at: usize) -> &AtomicU16 {
        // SAFETY: any two bytes are a value of it.
        unsafe { &self.bytes(at, 2).align_to().1[0] }
    }

    pub fn u16(&self, at: usize) -> u16 {
        self.word(at).load(SeqCst)
    }

    pub fn set_u16(&self, at: usize, value: u16) {
        self.word(at).store(value, SeqCst);
    }

    pub fn u32(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.read(at, 4).try_into().unwrap())
    }

    /// After this, the test itself must not touch the memory.
    pub fn shrink(&self) {
        ftruncate(&self.file, 0).unwrap();
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // SAFETY: this is the range that `mmap` returned, and no borrow of it outlives `self`.
        unsafe { munmap(self.mapping.as_ptr().cast_mut().cast(), self.mapping.len()).unwrap() };
    }
}
