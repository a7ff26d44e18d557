//! TAP devices, after the kernel's `networking/tuntap.rst`.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use rustix::fs::{Mode, OFlags};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::link::{Link, interface_request};
use super::socket::checked;
use crate::frame::OFFLOAD_HEADER;

/// The switch's end of one queue of a TAP device. It never blocks, and puts an offload header before each frame.
pub(crate) struct Tap(OwnedFd);

impl Tap {
    /// Creates the device, which is then deleted with this value, or attaches to a persistent one.
    /// A `multi_queue` device gives one more queue each time, and lasts until the last is dropped.
    pub(crate) fn open(name: &str, multi_queue: bool) -> io::Result<Tap> {
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let device = rustix::fs::open("/dev/net/tun", flags, Mode::empty())?;
        let mut request = interface_request(name);
        let queues = if multi_queue {
            libc::IFF_MULTI_QUEUE
        } else {
            0
        };
        request.ifr_ifru.ifru_flags =
            (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | queues) as _;
        // SAFETY: this request reads and writes one `ifreq`.
        checked(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
        // A persistent device keeps the size that its last user chose.
        let size = OFFLOAD_HEADER as libc::c_int;
        // SAFETY: this request reads one `int`.
        checked(unsafe {
            libc::ioctl(device.as_raw_fd(), libc::TUNSETVNETHDRSZ, &raw const size)
        })?;
        let tap = Tap(device);
        let tcp = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
        tap.accept_offloads(tcp | libc::TUN_F_USO4 | libc::TUN_F_USO6)
            .or_else(|_| tap.accept_offloads(tcp))?;
        Ok(tap)
    }

    fn accept_offloads(&self, offloads: libc::c_uint) -> io::Result<()> {
        // SAFETY: this request takes a number.
        checked(unsafe {
            libc::ioctl(
                self.0.as_raw_fd(),
                libc::TUNSETOFFLOAD,
                libc::c_ulong::from(offloads),
            )
        })
        .map(drop)
    }

    /// Has a BPF `program` choose the queue of each frame that the device sends.
    pub(crate) fn steer(&self, program: &OwnedFd) -> io::Result<()> {
        let program = program.as_raw_fd();
        // SAFETY: this request reads one `int`.
        checked(unsafe {
            libc::ioctl(
                self.0.as_raw_fd(),
                libc::TUNSETSTEERINGEBPF,
                &raw const program,
            )
        })
        .map(drop)
    }

    /// Returns the device's name in whichever namespace it is, unless it has been deleted.
    pub(crate) fn name(&self) -> Option<String> {
        let mut request = interface_request("");
        // SAFETY: this request writes one `ifreq`.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNGETIFF, &raw mut request) })
            .ok()?;
        let name = request.ifr_name.iter().take_while(|byte| **byte != 0);
        Some(
            String::from_utf8_lossy(&name.map(|byte| *byte as u8).collect::<Vec<_>>()).into_owned(),
        )
    }

    /// Looks the device up in the network namespace that it has been moved to. The drops of its queueing
    /// discipline can be read only from inside, which needs `CAP_SYS_ADMIN`.
    pub(crate) fn link_elsewhere(&self) -> Option<(Link, Option<u64>)> {
        // SAFETY: this request takes no argument.
        let namespace =
            checked(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNGETDEVNETNS) }).ok()?;
        // SAFETY: the request has made a new descriptor, which nothing else owns.
        let namespace = unsafe { OwnedFd::from_raw_fd(namespace) };
        let link = Link::named_in(namespace.as_fd(), &self.name()?).ok()??;
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).ok()?;
            Some(link.queue_drops())
        };
        let queue_drops = std::thread::scope(|scope| {
            std::thread::Builder::new()
                .spawn_scoped(scope, inside)
                .ok()?
                .join()
                .ok()?
        });
        Some((link, queue_drops))
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // The next user of a persistent device may not understand offloaded frames.
        let _ = self.accept_offloads(0);
    }
}
