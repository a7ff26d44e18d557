//! Sending and receiving many datagrams a call, with the kernel's UDP segmentation and coalescing.

use std::io;
use std::mem::zeroed;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};

use rustix::io::Errno;
use rustix::net::{
    AddressFamily, RecvFlags, SocketAddrAny, SocketFlags, SocketType, socket_with, sockopt,
};

use super::socket::{enlarge_buffers, option, set_u32_option};

/// The most messages that one system call sends or receives.
pub(crate) const AT_ONCE: usize = 32;
/// A buffer of this size holds any datagram, and keeps the starts of adjacent buffers from sharing
/// cache sets.
pub(crate) const LONGEST: usize = (64 << 10) + 192;
const BUFFER_BYTES: usize = 4 << 20;

/// A control message with a segment size, which the kernel takes as 16 bits and gives as 32.
#[derive(Clone, Copy)]
#[repr(C)]
struct SegmentSize<T> {
    header: libc::cmsghdr,
    size: T,
}

/// Where a socket is bound. The machine need not have the address yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Local {
    pub(crate) ip: IpAddr,
    /// The interface that link-local addresses are on.
    pub(crate) interface: Option<u32>,
}

impl Local {
    fn socket(self) -> io::Result<UdpSocket> {
        let family = if self.ip.is_ipv4() {
            AddressFamily::INET
        } else {
            AddressFamily::INET6
        };
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = socket_with(family, SocketType::DGRAM, flags, None)?;
        if let Some(interface) = self.interface {
            set_u32_option(
                &socket,
                libc::SOL_SOCKET,
                libc::SO_BINDTOIFINDEX,
                [interface],
            )?;
        }
        Ok(socket.into())
    }

    /// Binds a socket, which may share its port with others.
    pub(crate) fn bind(self, port: u16, shares: bool) -> io::Result<UdpSocket> {
        let socket = self.socket()?;
        sockopt::set_socket_reuseport(&socket, shares)?;
        sockopt::set_ip_freebind(&socket, true)?;
        rustix::net::bind(&socket, &SocketAddr::new(self.ip, port))?;
        enlarge_buffers(&socket, BUFFER_BYTES);
        Ok(socket)
    }

    /// Whether the machine has the address, and may use it.
    pub(crate) fn is_present(self) -> bool {
        self.socket()
            .is_ok_and(|socket| rustix::net::bind(socket, &SocketAddr::new(self.ip, 0)).is_ok())
    }

    /// Opens a receiving socket that shares its port with others, among which the kernel spreads the flows.
    pub(crate) fn listen(self, port: u16) -> io::Result<UdpSocket> {
        let socket = self.bind(port, true)?;
        // Older kernels lack coalescing and zero checksums over IPv6 (RFC 6935), and both are optional.
        for name in [libc::UDP_GRO, libc::UDP_NO_CHECK6_RX] {
            let _ = set_u32_option(&socket, libc::SOL_UDP, name, [1]);
        }
        Ok(socket)
    }

    /// Opens a socket that only sends, never fragments, and [reports losses](report_losses).
    pub(crate) fn bind_sender(self, port: u16) -> io::Result<UdpSocket> {
        let socket = self.bind(port, false)?;
        sockopt::set_socket_recv_buffer_size(&socket, 0)?;
        let (level, name) = if self.ip.is_ipv4() {
            (libc::SOL_IP, libc::IP_MTU_DISCOVER)
        } else {
            (libc::SOL_IPV6, libc::IPV6_MTU_DISCOVER)
        };
        set_u32_option(&socket, level, name, [libc::IP_PMTUDISC_DO as u32])?;
        report_losses(&socket, self.ip)?;
        Ok(socket)
    }

    /// Returns the path MTU according to the kernel's routes. Nothing is sent.
    pub(crate) fn path_mtu(self, to: SocketAddr) -> io::Result<u32> {
        let socket = self.bind(0, false)?;
        socket.connect(to)?;
        Ok(if to.is_ipv4() {
            sockopt::ip_mtu(&socket)?
        } else {
            sockopt::ipv6_mtu(&socket)?
        })
    }
}

/// Makes a send fail if the interface's queue drops the datagram, which UDP otherwise hides. An ICMP error
/// about an earlier datagram then also fails the next send, once, and waits in the socket's error queue.
pub(crate) fn report_losses(socket: impl AsFd, to: IpAddr) -> io::Result<()> {
    // An IPv6 socket may be sending to a mapped IPv4 address.
    set_u32_option(&socket, libc::SOL_IP, libc::IP_RECVERR, [1])?;
    if to.is_ipv6() {
        set_u32_option(&socket, libc::SOL_IPV6, libc::IPV6_RECVERR, [1])?;
    }
    Ok(())
}

/// Removes one message from the error queue, which keeps a socket ready. Returns whether there was one.
pub(crate) fn discard_error(socket: impl AsFd) -> bool {
    rustix::net::recv(
        socket,
        &mut [0u8; 0][..],
        RecvFlags::ERRQUEUE | RecvFlags::DONTWAIT,
    )
    .is_ok()
}

/// A UDP port of the same IP version as `like` that is free on all addresses.
pub(super) fn spare_port(like: IpAddr) -> io::Result<u16> {
    let any: IpAddr = if like.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    Ok(UdpSocket::bind((any, 0))?.local_addr()?.port())
}

/// Returns the number of datagrams dropped because the socket's buffer was full.
pub(crate) fn drops(socket: impl AsFd) -> u32 {
    option::<[u32; 9]>(socket, libc::SOL_SOCKET, libc::SO_MEMINFO)
        .map_or(0, |counts| counts[libc::SK_MEMINFO_DROPS as usize])
}

/// One datagram, or several back to back for the kernel to segment. Each has `size` bytes, but the
/// last may be shorter.
pub(crate) struct GsoMessage<'a> {
    pub(crate) bytes: &'a [u8],
    pub(crate) size: usize,
    pub(crate) to: SocketAddrAny,
}

/// Sends some of the first [`AT_ONCE`] messages. Returns how many, or why the first failed.
pub(crate) fn send<'a>(
    socket: impl AsFd,
    trains: impl Iterator<Item = GsoMessage<'a>>,
) -> Result<usize, Errno> {
    let mut parts = arrayvec::ArrayVec::<_, AT_ONCE>::new();
    for train in trains.take(AT_ONCE) {
        // SAFETY: it holds only integers, for which zero is valid.
        let mut control: SegmentSize<u16> = unsafe { zeroed() };
        control.header.cmsg_level = libc::SOL_UDP;
        control.header.cmsg_type = libc::UDP_SEGMENT;
        control.header.cmsg_len = (size_of::<libc::cmsghdr>() + 2) as _;
        control.size = train.size as u16;
        let is_train = train.bytes.len() > train.size;
        let vector = libc::iovec {
            iov_base: train.bytes.as_ptr().cast_mut().cast(),
            iov_len: train.bytes.len(),
        };
        parts.push((train.to, vector, is_train.then_some(control)));
    }
    let mut messages = arrayvec::ArrayVec::<_, AT_ONCE>::new();
    for (to, vector, control) in &mut parts {
        // SAFETY: it holds only integers and raw pointers, for which zero is valid.
        let mut message: libc::mmsghdr = unsafe { zeroed() };
        let header = &mut message.msg_hdr;
        header.msg_name = to.as_mut_ptr().cast();
        header.msg_namelen = to.addr_len();
        if let Some(control) = control {
            header.msg_control = std::ptr::from_mut(control).cast();
            header.msg_controllen = size_of_val(control) as _;
        }
        header.msg_iov = vector;
        header.msg_iovlen = 1;
        messages.push(message);
    }
    let mut attempt = || {
        // SAFETY: every pointer is to `parts` or a train's bytes, which outlive the call and are as long
        // as stated. The kernel writes only to `messages`.
        count_or_error(unsafe {
            libc::sendmmsg(
                socket.as_fd().as_raw_fd(),
                messages.as_mut_ptr(),
                messages.len() as _,
                0,
            )
        })
    };
    // An ICMP error about an earlier datagram fails the next send, which is tried once more.
    attempt().or_else(|error| match error {
        Errno::AGAIN | Errno::NOBUFS => Err(error),
        _ => attempt(),
    })
}

fn count_or_error(result: libc::c_int) -> Result<usize, Errno> {
    usize::try_from(result)
        .map_err(|_| Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO))
}

/// The source and size of one received message.
#[derive(Clone, Copy)]
pub(crate) struct Received {
    pub(crate) from: IpAddr,
    /// The length in bytes, or zero if the message was truncated.
    pub(crate) len: usize,
    pub(crate) is_truncated: bool,
    /// The size of each datagram, if the kernel coalesced several into this message.
    pub(crate) size: Option<u16>,
}

/// Receives into the first few of `buffers`, and describes each message in `received`. Without
/// `coalesces` there is no room for control messages, in which a Unix socket would deliver descriptors.
pub(crate) fn receive(
    socket: impl AsFd,
    buffers: &mut [[u8; LONGEST]],
    received: &mut arrayvec::ArrayVec<Received, AT_ONCE>,
    coalesces: bool,
) -> Result<(), Errno> {
    type Parts = (libc::sockaddr_in6, libc::iovec, SegmentSize<i32>);
    // SAFETY: both hold only integers and raw pointers, for which zero is valid.
    let (mut parts, mut messages): ([Parts; AT_ONCE], [libc::mmsghdr; AT_ONCE]) =
        unsafe { zeroed() };
    let count = buffers.len().min(AT_ONCE);
    for ((message, (from, vector, control)), buffer) in
        messages.iter_mut().zip(&mut parts).zip(buffers)
    {
        *vector = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: LONGEST,
        };
        let header = &mut message.msg_hdr;
        header.msg_name = std::ptr::from_mut(from).cast();
        header.msg_namelen = size_of_val(from) as _;
        if coalesces {
            header.msg_control = std::ptr::from_mut(control).cast();
            header.msg_controllen = size_of_val(control) as _;
        }
        header.msg_iov = vector;
        header.msg_iovlen = 1;
    }
    // SAFETY: the first `count` messages point at `parts` and `buffers`, which outlive the call and
    // are as long as stated.
    let count = unsafe {
        libc::recvmmsg(
            socket.as_fd().as_raw_fd(),
            messages.as_mut_ptr(),
            count as _,
            0,
            std::ptr::null_mut(),
        )
    };
    received.clear();
    for (message, (from, _, control)) in messages.iter().zip(&parts).take(count_or_error(count)?) {
        let is_truncated = message.msg_hdr.msg_flags & libc::MSG_TRUNC != 0;
        received.push(Received {
            from: match i32::from(from.sin6_family) {
                libc::AF_INET6 => Ipv6Addr::from(from.sin6_addr.s6_addr).into(),
                // `sockaddr_in` has its address where `sockaddr_in6` has its flow label.
                _ => Ipv4Addr::from(from.sin6_flowinfo.to_ne_bytes()).into(),
            },
            len: if is_truncated {
                0
            } else {
                message.msg_len as usize
            },
            is_truncated,
            size: (control.header.cmsg_type == libc::UDP_GRO && control.size > 0)
                .then_some(control.size as u16),
        });
    }
    Ok(())
}
