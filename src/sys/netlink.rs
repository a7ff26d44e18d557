//! Requests and notifications over rtnetlink.
//!
//! Attributes are picked out one by one, so one that a newer kernel adds or widens harms nothing.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NlasIterator,
};
use rustix::buffer::spare_capacity;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, bind, recv, send, socket_with,
};

const HEADER: usize = 16;
/// The kernel puts at most 32 KiB in a datagram.
const DATAGRAM: usize = 64 << 10;

pub(crate) struct Netlink(OwnedFd);

/// The value of the attribute `kind` among `attributes`.
pub(super) fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let found = NlasIterator::new(attributes)
        .map_while(Result::ok)
        .find(|found| found.kind() == kind)?;
    let len = found.value_length();
    found.into_inner().get(4..4 + len)
}

pub(super) fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes)
        .trim_end_matches('\0')
        .to_owned()
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub(super) fn encode_attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [
        &(4 + value.len() as u16).to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        value,
    ]
    .concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let len = NetlinkBuffer::new_checked(datagram).ok()?.length() as usize;
        let message = NetlinkBuffer::new(datagram.get(..len)?);
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

impl Netlink {
    /// A socket that hears the `RTMGRP_` groups in `groups`. One that hears any makes no requests.
    pub(crate) fn open(groups: u32) -> io::Result<Netlink> {
        let socket = socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        )?;
        bind(&socket, &SocketAddrNetlink::new(0, groups))?;
        Ok(Netlink(socket))
    }

    /// Sends a request and gives `each` the body of every answer. A dump that a change has
    /// disturbed ends in [`io::ErrorKind::Interrupted`].
    pub(super) fn request(
        &self,
        kind: u16,
        flags: u16,
        body: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let mut request = [&[0; HEADER], body].concat();
        let mut header = NetlinkBuffer::new(&mut request[..]);
        header.set_length((HEADER + body.len()) as u32);
        header.set_message_type(kind);
        header.set_flags(flags | NLM_F_REQUEST | if flags == NLM_F_DUMP { 0 } else { NLM_F_ACK });
        retry_on_intr(|| send(&self.0, &request, SendFlags::empty()))?;

        let (mut datagram, mut disturbed) = (Vec::with_capacity(DATAGRAM), false);
        loop {
            datagram.clear();
            retry_on_intr(|| recv(&self.0, spare_capacity(&mut datagram), RecvFlags::empty()))?;
            for message in messages(&datagram) {
                disturbed |= message.flags() & NLM_F_DUMP_INTR != 0;
                if ![NLMSG_DONE, NLMSG_ERROR].contains(&message.message_type()) {
                    each(message.payload());
                    continue;
                }
                return match number(message.payload()).unwrap_or(0) as i32 {
                    0.. if disturbed => Err(io::ErrorKind::Interrupted.into()),
                    0.. => Ok(()),
                    error => Err(io::Error::from_raw_os_error(-error)),
                };
            }
        }
    }

    /// Gives `each` the kind and body of the notifications that have come. Says whether the
    /// kernel had to drop some.
    pub(crate) fn notifications(&self, mut each: impl FnMut(u16, &[u8])) -> bool {
        let (mut datagram, mut overrun) = (vec![0; DATAGRAM], false);
        loop {
            match recv(&self.0, &mut datagram[..], RecvFlags::DONTWAIT) {
                Ok((len, _)) => messages(&datagram[..len])
                    .for_each(|message| each(message.message_type(), message.payload())),
                Err(Errno::NOBUFS) => overrun = true,
                Err(_) => return overrun,
            }
        }
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
