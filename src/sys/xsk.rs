//! AF_XDP sockets and their four rings, after the kernel's `networking/af_xdp.rst`.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use libc::SOL_XDP;
pub(crate) use libc::xdp_desc as Descriptor;
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use super::mapping::Mapping;
use super::socket::{self, set_u32_option};

// These index the fields of `struct xdp_ring_offset`.
const PRODUCER: usize = 0;
const CONSUMER: usize = 1;
const ENTRIES: usize = 2;
const FLAGS: usize = 3;

pub(crate) struct XdpSocket(OwnedFd);

/// One end of a ring shared with the kernel. Its owner either only pushes or only pops.
pub(crate) struct Ring<T> {
    mapping: Mapping,
    /// The offsets in the mapping of the producer index, the consumer index, the entries and the
    /// flags.
    offsets: [usize; 4],
    size: u32,
    /// This end's index, which the kernel sees only once it is published.
    position: u32,
    entries: PhantomData<T>,
}

impl XdpSocket {
    pub(crate) fn new() -> io::Result<XdpSocket> {
        let socket = socket_with(
            AddressFamily::XDP,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        socket::enlarge_buffers(&socket, 4 << 20);
        Ok(XdpSocket(socket))
    }

    /// Registers the `len` bytes at `start` as the socket's UMEM, in chunks of `chunk` bytes.
    ///
    /// # Safety
    ///
    /// The kernel writes to every chunk whose address is pushed on the fill ring, until it comes
    /// back on the receive ring; nothing else may use the chunk meanwhile.
    pub(crate) unsafe fn register(&self, start: *mut u8, len: usize, chunk: u32) -> io::Result<()> {
        #[repr(C)]
        struct Registration([u64; 2], [u32; 4]);
        let registration = Registration(
            [start.expose_provenance() as u64, len as u64],
            [chunk, 0, 0, 0],
        );
        // SAFETY: by the caller's promise. The kernel pins the pages, so they may be unmapped first.
        unsafe { socket::set_option(self, SOL_XDP, libc::XDP_UMEM_REG, &registration) }
    }

    pub(crate) fn receive_ring(&self, size: u32) -> io::Result<Ring<Descriptor>> {
        self.ring(0, libc::XDP_RX_RING, libc::XDP_PGOFF_RX_RING as u64, size)
    }

    pub(crate) fn send_ring(&self, size: u32) -> io::Result<Ring<Descriptor>> {
        self.ring(1, libc::XDP_TX_RING, libc::XDP_PGOFF_TX_RING as u64, size)
    }

    pub(crate) fn fill_ring(&self, size: u32) -> io::Result<Ring<u64>> {
        self.ring(
            2,
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_PGOFF_FILL_RING,
            size,
        )
    }

    pub(crate) fn completion_ring(&self, size: u32) -> io::Result<Ring<u64>> {
        self.ring(
            3,
            libc::XDP_UMEM_COMPLETION_RING,
            libc::XDP_UMEM_PGOFF_COMPLETION_RING,
            size,
        )
    }

    /// Creates and maps the ring that is `number`th in `struct xdp_mmap_offsets`. The kernel
    /// refuses a `size` that is not a power of two.
    fn ring<T>(&self, number: usize, option: i32, page: u64, size: u32) -> io::Result<Ring<T>> {
        set_u32_option(self, SOL_XDP, option, [size])?;
        let offsets: [[u64; 4]; 4] = socket::option(self, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let offsets = offsets[number].map(|offset| offset as usize);
        let mapping = Mapping::new(
            self,
            page,
            offsets[ENTRIES] + size as usize * size_of::<T>(),
        )?;
        Ok(Ring {
            mapping,
            offsets,
            size,
            position: 0,
            entries: PhantomData,
        })
    }

    pub(crate) fn bind(&self, interface: u32, queue: u32, flags: u16) -> io::Result<()> {
        self.bind_to(interface, queue, flags | libc::XDP_USE_NEED_WAKEUP, 0)
    }

    /// Binds to `owner`'s queue, sharing its UMEM, its mode and its fill and completion rings.
    pub(crate) fn bind_shared(
        &self,
        interface: u32,
        queue: u32,
        owner: &XdpSocket,
    ) -> io::Result<()> {
        self.bind_to(
            interface,
            queue,
            libc::XDP_SHARED_UMEM,
            owner.0.as_raw_fd() as u32,
        )
    }

    fn bind_to(&self, interface: u32, queue: u32, flags: u16, owner: u32) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: flags,
            sxdp_ifindex: interface,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: owner,
        };
        socket::bind(self, &address)
    }

    /// Has each system call on the socket run the card's queue, in place of its interrupts. It needs Linux 5.11.
    pub(crate) fn prefer_busy_polling(&self, budget: u32) -> io::Result<()> {
        const MICROSECONDS: u32 = 20;
        [
            (libc::SO_PREFER_BUSY_POLL, 1),
            (libc::SO_BUSY_POLL, MICROSECONDS),
            (libc::SO_BUSY_POLL_BUDGET, budget),
        ]
        .into_iter()
        .try_for_each(|(name, value)| set_u32_option(self, libc::SOL_SOCKET, name, [value]))
    }

    /// Returns the total of the frames that the kernel could not hand to this socket.
    pub(crate) fn drops(&self) -> u64 {
        let statistics = socket::option::<[u64; 6]>(self, SOL_XDP, libc::XDP_STATISTICS);
        statistics.map_or(0, |[dropped, _, _, ring_full, ..]| dropped + ring_full)
    }
}

impl AsFd for XdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl<T: Copy> Ring<T> {
    #[inline(always)]
    fn word(&self, which: usize) -> &AtomicU32 {
        // SAFETY: the kernel gave this as the offset of a word that both sides use atomically.
        unsafe { self.mapping.atomic(self.offsets[which]) }
    }

    #[inline(always)]
    fn entry(&self, position: u32) -> *mut T {
        self.mapping
            .at(self.offsets[ENTRIES] + (position & (self.size - 1)) as usize * size_of::<T>())
            .cast()
    }

    #[inline]
    pub(crate) fn needs_wakeup(&self) -> bool {
        self.word(FLAGS).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// Returns how many pushed entries the kernel has not taken.
    #[inline]
    pub(crate) fn untaken(&self) -> u32 {
        self.position
            .wrapping_sub(self.word(CONSUMER).load(Acquire))
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: T) -> bool {
        let room = self.untaken() < self.size;
        if room {
            // SAFETY: the entry lies in the mapping, and the kernel has finished with it.
            unsafe { self.entry(self.position).write(entry) };
            self.position = self.position.wrapping_add(1);
        }
        room
    }

    #[inline]
    pub(crate) fn publish_pushed(&self) {
        self.word(PRODUCER).store(self.position, Release);
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<T> {
        (self.word(PRODUCER).load(Acquire) != self.position).then(|| {
            // SAFETY: the entry lies in the mapping, and the kernel has published it.
            let entry = unsafe { self.entry(self.position).read() };
            self.position = self.position.wrapping_add(1);
            entry
        })
    }

    #[inline]
    pub(crate) fn publish_popped(&self) {
        self.word(CONSUMER).store(self.position, Release);
    }
}
