//! Why a capture cannot be read. Every message names the file, the cause and what to try.

use std::{fmt, io};

use super::{MAX_FRAME, ethernet};

/// The error of a capture that cannot be opened, or cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {cause}")]
pub(crate) struct ReadError {
    name: String,
    cause: Cause,
}

impl ReadError {
    pub(super) fn new(name: &str, cause: Cause) -> ReadError {
        ReadError {
            name: name.to_owned(),
            cause,
        }
    }

    /// Whether the file ends before its first record could begin, as the part that is being written may.
    pub(super) fn is_unfinished(&self) -> bool {
        matches!(self.cause, Cause::Empty | Cause::TruncatedHeader(_))
    }

    /// Whether the file never was a capture, as opposed to one that cannot be read.
    pub(super) fn is_foreign(&self) -> bool {
        matches!(
            self.cause,
            Cause::Empty
                | Cause::Text
                | Cause::UnknownFormat(_)
                | Cause::UnsupportedCompression { .. }
        )
    }
}

/// The cause of a [`ReadError`]. Each message follows the file's name.
#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("cannot open it: {0}")]
    Open(io::Error),
    #[error("is a folder with no capture in it; name a file, or the folder that has the files")]
    NoCaptures,
    #[error(
        "is compressed twice; unpack it once, or pipe it in through the outer program and `{0}`"
    )]
    CompressedTwice(&'static str),
    #[error("is a terminal; pipe a capture in, or name a file")]
    Terminal,
    #[error("is empty; check that the program that wrote it succeeded")]
    Empty,
    #[error("ends at {0}, inside the file header; copy or capture it again")]
    TruncatedHeader(Offset),
    #[error("holds {format} data, which Guira does not read; unpack it first, with `{command}`")]
    UnsupportedCompression {
        format: &'static str,
        command: &'static str,
    },
    #[error(
        "is text, not a pcap or pcapng capture; save packets with `tcpdump -w FILE`, or convert a hex dump with `text2pcap`"
    )]
    Text,
    #[error(
        "is not a pcap or pcapng capture (it starts with {0:08x}); if Wireshark opens it, convert it with `editcap -F pcapng IN OUT`"
    )]
    UnknownFormat(u32),
    #[error("has pcap version {0}, and only 2 is known; convert it with `editcap -F pcap IN OUT`")]
    PcapVersion(u16),
    #[error("has link type {0}, not Ethernet; {remedy}", remedy = .0.remedy())]
    NotEthernet(LinkTypes),
    #[error("cannot read past {0}: {1}")]
    Io(Offset, io::Error),
    #[error(
        "cannot decompress past {0}: {1}; copy the file again, or pipe it in from `{2}`. Parts that are compressed in different ways need --concat"
    )]
    Decompress(Offset, io::Error, &'static str),
    #[error(
        "is corrupt at {0}: {1}; copy it again, or keep the part before that with `editcap IN OUT`. Parts that are compressed in different ways need --concat"
    )]
    Corrupt(Offset, Corruption),
}

/// The fault in one corrupt record or block.
#[derive(Debug, thiserror::Error)]
pub(super) enum Corruption {
    #[error("a frame claims {0} captured bytes, and the limit is {MAX_FRAME}")]
    FrameTooLong(u32),
    #[error("another file's header stands in place of a record")]
    FileHeader,
    #[error("a frame of {0} bytes does not fit in its block")]
    FrameOutsideBlock(u32),
    #[error("a block has the impossible length {0}")]
    BlockLength(usize),
    #[error("a block claims {length} bytes, and the limit is {limit}")]
    BlockTooLong { length: usize, limit: usize },
    #[error("the lengths at the two ends of a block differ")]
    LengthsDiffer,
    #[error("a section header is malformed")]
    SectionHeader,
    #[error("a section has pcapng version {0}, and only 1 is known")]
    SectionVersion(u16),
    #[error("an interface description is malformed")]
    InterfaceDescription,
    #[error("a section declares more than {0} interfaces")]
    TooManyInterfaces(usize),
    #[error("a packet is from interface {0}, which its section has not declared")]
    UnknownInterface(u32),
}

/// A position in a capture, counted after decompression.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offset {
    pub(super) bytes: u64,
    pub(super) decompressed: bool,
}

impl fmt::Display for Offset {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "byte {}", self.bytes)?;
        if self.decompressed {
            out.write_str(" of the decompressed data")?;
        }
        Ok(())
    }
}

/// Link types by number, printed with the names that capture tools give them.
#[derive(Debug)]
pub(super) struct LinkTypes(pub(super) Vec<u16>);

impl LinkTypes {
    fn remedy(&self) -> &'static str {
        match self
            .0
            .iter()
            .any(|link_type| ethernet::can_make_up(*link_type))
        {
            true => "add --as-ethernet to give its packets Ethernet headers",
            false => {
                "capture again on one wired Ethernet interface, with `tcpdump -i eth0 -w FILE`"
            }
        }
    }
}

impl fmt::Display for LinkTypes {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, &number) in self.0.iter().enumerate() {
            let separator = if position == 0 { "" } else { " and " };
            write!(out, "{separator}{number}")?;
            if let Some(name) = link_type_name(number) {
                write!(out, " ({name})")?;
            }
        }
        Ok(())
    }
}

fn link_type_name(number: u16) -> Option<&'static str> {
    Some(match number {
        0 => "NULL, BSD loopback",
        6 => "Token Ring",
        9 | 50 | 51 => "PPP",
        10 => "FDDI",
        12 | 14 | 101 => "RAW, raw IP",
        104 => "Cisco HDLC",
        105 => "802.11 Wi-Fi",
        108 => "LOOP, OpenBSD loopback",
        113 => "SLL, Linux cooked capture",
        119 => "802.11 Wi-Fi with Prism headers",
        127 => "802.11 radiotap",
        187 | 201 => "Bluetooth HCI",
        189 | 220 | 249 => "USB",
        192 => "PPI",
        197 => "ERF",
        227 => "SocketCAN",
        228 => "IPV4, raw IPv4",
        229 => "IPV6, raw IPv6",
        239 => "NFLOG",
        252 => "Wireshark upper PDU",
        253 => "Netlink",
        258 => "PKTAP",
        276 => "SLL2, Linux cooked capture v2",
        _ => return None,
    })
}
