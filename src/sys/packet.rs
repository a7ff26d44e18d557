//! AF_PACKET sockets, all of which put an offload header before each frame. See packet(7).

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libc::SOL_PACKET;
use rustix::io::Errno;
use rustix::net::{
    AddressFamily, SendFlags, SocketAddrAny, SocketFlags, SocketType, sendmsg_addr, socket_with,
};

use super::socket::{self, checked, set_u32_option};
use crate::frame::{OFFLOAD_HEADER, OffloadSet};

/// The four bytes of a VLAN tag that the kernel took out of a frame.
pub(crate) type Tag = [u8; 4];

/// Rebuilds the VLAN tag that the kernel stripped from a frame, if `status` says that it did.
#[inline]
pub(super) fn stripped_tag(status: u32, kind: u16, control: u16) -> Option<Tag> {
    let kind = if status & libc::TP_STATUS_VLAN_TPID_VALID != 0 {
        kind
    } else {
        0x8100
    };
    (status & libc::TP_STATUS_VLAN_VALID != 0)
        .then(|| (u32::from(kind) << 16 | u32::from(control)).to_be_bytes())
}

fn link_address(interface: u32, protocol: u16) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: interface as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

/// The offloads that packet sockets and TAP devices take. UDP segmentation came with Linux 6.2.
pub(crate) fn kernel_offloads() -> OffloadSet {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release
        .split(|c: char| !c.is_ascii_digit())
        .map(|number| number.parse().unwrap_or(0u32));
    if (numbers.next(), numbers.next()) >= (Some(6), Some(2)) {
        OffloadSet::TCP.with(OffloadSet::UDP)
    } else {
        OffloadSet::TCP
    }
}

/// Which of an interface's incoming frames a socket gets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admit {
    Nothing,
    All,
    /// The frames for the addresses of spanning tree and of LACP.
    Control,
    /// All the others.
    Data,
}

pub(crate) struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// Opens a non-blocking socket, which receives nothing until [`PacketSocket::listen`].
    pub(crate) fn new() -> io::Result<PacketSocket> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = PacketSocket(socket_with(
            AddressFamily::PACKET,
            SocketType::RAW,
            flags,
            None,
        )?);
        socket.set(libc::PACKET_VNET_HDR, [1])?;
        socket.set(libc::PACKET_IGNORE_OUTGOING, [1])?;
        socket::enlarge_buffers(&socket, 8 << 20);
        Ok(socket)
    }

    pub(super) fn set<const N: usize>(&self, name: i32, value: [u32; N]) -> io::Result<()> {
        set_u32_option(self, SOL_PACKET, name, value)
    }

    pub(crate) fn duplicate(&self) -> io::Result<PacketSocket> {
        self.0.try_clone().map(PacketSocket)
    }

    /// Binds the socket to an interface for sending only.
    pub(crate) fn attach(&self, interface: u32) -> io::Result<()> {
        self.bind(interface, 0)
    }

    /// Binds the socket to an interface for sending and for receiving every protocol.
    pub(crate) fn listen(&self, interface: u32) -> io::Result<()> {
        self.bind(interface, libc::ETH_P_ALL as u16)
    }

    fn bind(&self, interface: u32, protocol: u16) -> io::Result<()> {
        socket::bind(self, &link_address(interface, protocol))
    }

    /// Sends one frame, behind its offload header, through any interface.
    pub(crate) fn send_through(&self, interface: u32, parts: &[IoSlice<'_>]) -> Result<(), Errno> {
        let address = link_address(interface, 0);
        // SAFETY: this is a whole `sockaddr_ll`, which is shorter than `sockaddr_storage`.
        let address =
            unsafe { SocketAddrAny::read((&raw const address).cast(), size_of_val(&address) as _) };
        sendmsg_addr(
            self,
            &address,
            parts,
            &mut Default::default(),
            SendFlags::empty(),
        )
        .map(drop)
    }

    /// Returns false once the socket's interface has been deleted or moved away, even if it has
    /// come back.
    pub(crate) fn is_attached(&self) -> bool {
        // The two words are the start of `struct sockaddr_ll`: family and protocol, then the
        // interface.
        let mut address = [0i32; 2];
        let mut len = 8;
        // SAFETY: the kernel writes at most `len` bytes.
        let result =
            unsafe { libc::getsockname(self.0.as_raw_fd(), address.as_mut_ptr().cast(), &mut len) };
        result == 0 && address[1] > 0
    }

    /// Makes the interface promiscuous until the socket closes, however the process ends.
    pub(crate) fn hold_promiscuous(&self, interface: u32) -> io::Result<()> {
        let [a, b] = (libc::PACKET_MR_PROMISC as u16).to_ne_bytes();
        self.set(
            libc::PACKET_ADD_MEMBERSHIP,
            [interface, u32::from_ne_bytes([a, b, 0, 0]), 0, 0],
        )
    }

    /// Sets a filter. It always rejects outgoing frames, which a socket in a fanout group needs before Linux 6.2.
    pub(crate) fn admit(&self, which: Admit) -> io::Result<()> {
        use libc::{BPF_ABS, BPF_H, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET};

        let instruction = |code: u32, jt, jf, k| libc::sock_filter {
            code: code as u16,
            jt,
            jf,
            k,
        };
        let verdict =
            |is_admitted| instruction(BPF_RET, 0, 0, if is_admitted { u32::MAX } else { 0 });
        // Jumps count the instructions that they skip.
        let mut instructions = [
            instruction(
                BPF_LD | BPF_ABS,
                0,
                0,
                (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32,
            ),
            instruction(BPF_JMP | BPF_JEQ, 6, 0, libc::PACKET_OUTGOING.into()),
            // The two addresses are 01:80:c2:00:00:00 and :02.
            instruction(BPF_LD | BPF_ABS, 0, 0, 0),
            instruction(BPF_JMP | BPF_JEQ, 0, 3, 0x0180_c200),
            instruction(BPF_LD | BPF_H | BPF_ABS, 0, 0, 4),
            instruction(BPF_JMP | BPF_JSET, 1, 0, 0xfffd),
            verdict(matches!(which, Admit::All | Admit::Control)),
            verdict(matches!(which, Admit::All | Admit::Data)),
            verdict(false),
        ];
        let program = libc::sock_fprog {
            len: instructions.len() as u16,
            filter: instructions.as_mut_ptr(),
        };
        // SAFETY: the kernel copies the instructions during the call, and there are as many as stated.
        unsafe { socket::set_option(self, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program) }
    }

    /// Joins the fanout `group`, or starts a new one, to share the interface's receive queues.
    /// Returns the group's number.
    pub(crate) fn join(&self, group: Option<u16>) -> io::Result<u16> {
        let fresh = if group.is_none() {
            libc::PACKET_FANOUT_FLAG_UNIQUEID
        } else {
            0
        };
        self.set(
            libc::PACKET_FANOUT,
            [(libc::PACKET_FANOUT_QM | fresh) << 16 | u32::from(group.unwrap_or(0))],
        )?;
        socket::option::<u32>(self, SOL_PACKET, libc::PACKET_FANOUT).map(|value| value as u16)
    }

    /// Returns the number of frames that the kernel has dropped since the last call.
    pub(crate) fn take_drops(&self) -> u64 {
        socket::option::<[u32; 2]>(self, SOL_PACKET, libc::PACKET_STATISTICS)
            .map_or(0, |[_, drops]| drops.into())
    }

    /// Asks the kernel to report stripped tags, which [`PacketSocket::peek_tag`] needs.
    pub(crate) fn report_tags(&self) -> io::Result<()> {
        self.set(libc::PACKET_AUXDATA, [1])
    }

    /// Returns the stripped tag of the next frame, which stays queued. It fails if no frame is
    /// queued.
    pub(crate) fn peek_tag(&self) -> io::Result<Option<Tag>> {
        #[repr(C)]
        struct Control(libc::cmsghdr, libc::tpacket_auxdata);

        let mut header = [0u8; OFFLOAD_HEADER];
        let mut vector = libc::iovec {
            iov_base: header.as_mut_ptr().cast(),
            iov_len: header.len(),
        };
        // SAFETY: both hold only integers and raw pointers, for which zero is valid.
        let (mut message, mut control): (libc::msghdr, Control) = unsafe { std::mem::zeroed() };
        message.msg_iov = &raw mut vector;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        // SAFETY: the message points at two buffers that are as long as it says and outlive the call.
        checked(unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, libc::MSG_PEEK) })?;
        Ok(stripped_tag(
            control.1.tp_status,
            control.1.tp_vlan_tpid,
            control.1.tp_vlan_tci,
        ))
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<PacketSocket> for OwnedFd {
    fn from(socket: PacketSocket) -> OwnedFd {
        socket.0
    }
}
