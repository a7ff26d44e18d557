//! A raw socket that sends and receives frames as they would be on a cable.
#![allow(unsafe_code, reason = "the standard library has no packet sockets")]

use std::ffi::CString;
use std::io::{Error, Result};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::frames::{Frame, tagged};
use super::samples::Request;
use super::{Namespace, PATIENCE};

const HEADER: usize = 10;

/// The work on a frame that is left to a device: `struct virtio_net_hdr`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Offload {
    /// Where summing starts, and where the checksum goes from there.
    pub checksum: Option<(u16, u16)>,
    /// A `VIRTIO_NET_HDR_GSO_` kind, and the payload of each segment.
    pub segments: Option<(u8, u16)>,
}

impl From<Request> for Offload {
    fn from([start, offset, kind, size]: Request) -> Offload {
        Offload {
            checksum: Some((start, offset)),
            segments: (kind != 0).then_some((kind as u8, size)),
        }
    }
}

impl Offload {
    pub fn encode(self) -> [u8; HEADER] {
        let (start, offset) = self.checksum.unwrap_or_default();
        let (kind, size) = self.segments.unwrap_or_default();
        let words = [0, size, start, offset].map(u16::to_ne_bytes);
        [
            &[self.checksum.is_some().into(), kind],
            words.as_flattened(),
        ]
        .concat()
        .try_into()
        .unwrap()
    }

    pub fn decode(header: &[u8]) -> Offload {
        let word = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
        Offload {
            checksum: (header[0] & 1 != 0).then(|| (word(6), word(8))),
            segments: (header[1] != 0).then(|| (header[1], word(4))),
        }
    }
}

/// Sees every frame that arrives on its interface after it is opened, and none that leaves.
pub struct Wire(OwnedFd);

/// A control message as `PACKET_AUXDATA` lays it out.
#[repr(C)]
struct Auxiliary {
    header: libc::cmsghdr,
    data: libc::tpacket_auxdata,
}

fn checked(result: isize) -> Result<usize> {
    usize::try_from(result).map_err(|_| Error::last_os_error())
}

impl Wire {
    pub fn open(namespace: &Namespace, interface: &str) -> Wire {
        let name = CString::new(interface).unwrap();
        let (wire, index) = namespace.within(|| {
            // SAFETY: takes no pointers.
            let fd =
                unsafe { libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0) };
            checked(fd as isize).unwrap();
            // SAFETY: the descriptor is open and has no other owner; the name ends in a zero.
            unsafe {
                (
                    Wire(OwnedFd::from_raw_fd(fd)),
                    libc::if_nametoindex(name.as_ptr()),
                )
            }
        });
        assert_ne!(index, 0, "there is no {interface}");
        wire.set(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, 256 << 20);
        wire.set(libc::SOL_PACKET, libc::PACKET_AUXDATA, 1);
        wire.set(libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1);
        wire.set(libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1);
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
            sll_ifindex: index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let len = size_of_val(&address) as u32;
        // SAFETY: the address is as long as stated, and outlives the call.
        let result = unsafe { libc::bind(wire.0.as_raw_fd(), (&raw const address).cast(), len) };
        checked(result as isize).unwrap();
        wire
    }

    fn set(&self, level: i32, option: i32, value: i32) {
        let fd = self.0.as_raw_fd();
        // SAFETY: the value is four bytes long, and outlives the call.
        let result = unsafe { libc::setsockopt(fd, level, option, (&raw const value).cast(), 4) };
        checked(result as isize).unwrap();
    }

    /// Fails if the frame never reached the other end of the link.
    pub fn try_send(&self, frame: &[u8], offload: Offload) -> Result<()> {
        rustix::io::write(&self.0, &[&offload.encode()[..], frame].concat())?;
        Ok(())
    }

    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        self.try_send(frame, Offload::default()).unwrap();
    }

    /// The next frame, with the tag that the kernel took out put back.
    pub fn receive_within(&self, time: Duration) -> Option<(Frame, Offload)> {
        let time = Timespec::try_from(time).unwrap();
        let mut waiting = [PollFd::new(&self.0, PollFlags::IN)];
        if rustix::io::retry_on_intr(|| poll(&mut waiting, Some(&time))).unwrap() == 0 {
            return None;
        }
        let mut bytes = [0u8; 66_000];
        let mut vector = libc::iovec {
            iov_base: bytes.as_mut_ptr().cast(),
            iov_len: bytes.len(),
        };
        // SAFETY: both hold only integers and raw pointers, for which zero is valid.
        let (mut message, mut auxiliary): (libc::msghdr, Auxiliary) = unsafe { std::mem::zeroed() };
        message.msg_iov = &raw mut vector;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut auxiliary).cast();
        message.msg_controllen = size_of::<Auxiliary>() as _;
        // SAFETY: the message points at two buffers that are as long as it says and outlive the call.
        let len = checked(unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, 0) }).unwrap();
        assert_eq!(auxiliary.header.cmsg_type, libc::PACKET_AUXDATA);

        let (mut offload, frame) = (Offload::decode(&bytes), &bytes[HEADER..len]);
        let tag = auxiliary.data;
        if tag.tp_status & libc::TP_STATUS_VLAN_VALID == 0 {
            return Some((frame.to_vec(), offload));
        }
        if let Some((start, _)) = &mut offload.checksum {
            *start += 4;
        }
        Some((tagged(frame, tag.tp_vlan_tpid, tag.tp_vlan_tci), offload))
    }

    #[track_caller]
    pub fn receive(&self) -> Frame {
        self.receive_within(PATIENCE).expect("no frame came").0
    }

    /// The frames that have arrived already.
    pub fn drain(&self) -> Vec<Frame> {
        std::iter::from_fn(|| Some(self.receive_within(Duration::ZERO)?.0)).collect()
    }

    /// Checks that the next frames are these, byte for byte.
    #[track_caller]
    pub fn expect(&self, frames: &[Frame]) {
        let brief = |frame: &[u8]| {
            let head = &frame[..frame.len().min(28)];
            format!("{} bytes, {head:02x?}", frame.len())
        };
        for wanted in frames {
            let Some((got, _)) = self.receive_within(PATIENCE) else {
                panic!("never came: {}", brief(wanted));
            };
            assert!(
                got == *wanted,
                "wanted {}\nbut got {}",
                brief(wanted),
                brief(&got)
            );
        }
    }
}
