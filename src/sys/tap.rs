//! TAP devices, after the kernel's `networking/tuntap.rst`.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{Mode, OFlags};

use super::link::interface_request;
use super::socket::checked;
use crate::frame::OFFLOAD_HEADER;

/// The switch's end of a TAP device. It never blocks, and puts an offload header before each frame.
pub(crate) struct Tap(OwnedFd);

impl Tap {
    /// Creates the device, which is then deleted with this value, or attaches to a persistent one.
    pub(crate) fn open(name: &str) -> io::Result<Tap> {
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let device = rustix::fs::open("/dev/net/tun", flags, Mode::empty())?;
        let mut request = interface_request(name);
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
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

    /// Returns whether the device still exists, in any namespace.
    pub(crate) fn exists(&self) -> bool {
        let mut request = interface_request("");
        // SAFETY: this request writes one `ifreq`.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TUNGETIFF, &raw mut request) == 0 }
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
