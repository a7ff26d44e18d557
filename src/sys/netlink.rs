//! Requests and notifications over rtnetlink.
//!
//! Requests are built with `netlink-packet-route`. Replies are read by hand, one attribute at a
//! time, so that a message or attribute that a newer kernel adds or widens cannot stop the reader.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkMessage, NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage;
use rustix::buffer::spare_capacity;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, bind, recv, send, socket_with,
};

/// The receive buffer holds any datagram, since the kernel puts at most 32 KiB in one.
const RECEIVE_BUFFER_LEN: usize = 64 << 10;

/// An rtnetlink socket.
pub(crate) struct Netlink(OwnedFd);

/// Returns the values of the attributes of `kind` that come before any malformed attribute.
pub(super) fn each_attribute(attributes: &[u8], kind: u16) -> impl Iterator<Item = &[u8]> {
    let all = NlasIterator::new(attributes).map_while(Result::ok);
    all.filter(move |found| found.kind() == kind)
        .filter_map(|found| {
            let len = found.value_length();
            found.into_inner().get(4..4 + len)
        })
}

pub(super) fn attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    each_attribute(attributes, kind).next()
}

pub(super) fn read_ip(bytes: &[u8]) -> Option<IpAddr> {
    let version_6 = |_| <[u8; 16]>::try_from(bytes).map(IpAddr::from);
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(version_6)
        .ok()
}

pub(super) fn read_u32(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub(super) fn read_string(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes)
        .trim_end_matches('\0')
        .to_owned()
}

/// Splits a datagram into its messages, stopping at one whose length is impossible.
pub(super) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let len = NetlinkBuffer::new_checked(datagram).ok()?.length() as usize;
        let message = NetlinkBuffer::new(datagram.get(..len)?);
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// What the body of an acknowledgement, or of a dump's end, says.
pub(super) fn outcome(body: &[u8]) -> io::Result<()> {
    match read_u32(body).unwrap_or(0) as i32 {
        0.. => Ok(()),
        error => Err(io::Error::from_raw_os_error(error.saturating_neg())),
    }
}

impl Netlink {
    /// Opens a socket subscribed to the `RTMGRP_` groups in `groups`. A subscribed socket must make
    /// no requests, since its notifications would mix with the replies.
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

    /// Sends a request that changes something, and waits for its acknowledgement.
    pub(super) fn execute(&self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.request(request, flags, |_| {})
    }

    /// Sends a request and calls `each` with the body of every reply. A dump that a concurrent
    /// change has made inconsistent ends in [`io::ErrorKind::Interrupted`].
    pub(super) fn request(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        // A dump ends with `NLMSG_DONE`; any other request needs an acknowledgement to end it.
        let ack = if flags == NLM_F_DUMP { 0 } else { NLM_F_ACK };
        let mut request = NetlinkMessage::from(request);
        request.header.flags = flags | NLM_F_REQUEST | ack;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        retry_on_intr(|| send(&self.0, &bytes, SendFlags::empty()))?;

        let mut datagram = Vec::with_capacity(RECEIVE_BUFFER_LEN);
        let mut inconsistent = false;
        loop {
            datagram.clear();
            retry_on_intr(|| recv(&self.0, spare_capacity(&mut datagram), RecvFlags::empty()))?;
            for message in messages(&datagram) {
                inconsistent |= message.flags() & NLM_F_DUMP_INTR != 0;
                if ![NLMSG_DONE, NLMSG_ERROR].contains(&message.message_type()) {
                    each(message.payload());
                    continue;
                }
                return match outcome(message.payload()) {
                    Ok(()) if inconsistent => Err(io::ErrorKind::Interrupted.into()),
                    outcome => outcome,
                };
            }
        }
    }

    /// Calls `each` with the type and body of every pending notification. Returns whether the
    /// kernel had to drop some.
    pub(crate) fn notifications(&self, mut each: impl FnMut(u16, &[u8])) -> bool {
        let mut datagram = vec![0; RECEIVE_BUFFER_LEN];
        let mut overrun = false;
        loop {
            match recv(&self.0, &mut datagram[..], RecvFlags::DONTWAIT) {
                Ok((len, _)) => {
                    for message in messages(&datagram[..len]) {
                        each(message.message_type(), message.payload());
                    }
                }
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
