//! Why a connection ends.

use std::fmt::Display;

use rustix::io::Errno;

/// What a worker can find wrong with a queue. It is one byte, so that reporting it allocates nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(in crate::port) enum Fault {
    #[error("a ring's index is more than the ring's size ahead")]
    Index,
    #[error("a ring names a descriptor that it does not have")]
    Descriptor,
    #[error("a buffer lies outside the memory that it shared")]
    Address,
    #[error("a chain of descriptors loops, has no end or is too long")]
    Chain,
    #[error("an indirect table is nested, has a wrong length or was not negotiated")]
    Indirect,
    #[error("a buffer is marked for the wrong direction")]
    Direction,
    #[error("a frame's length is beyond any frame; does it speak QEMU's stream format?")]
    Length,
    /// Not the peer's fault: it has closed a socket that a worker reads.
    #[error("it has closed the connection")]
    Closed,
}

#[derive(Debug, PartialEq, Eq)]
pub(in crate::port) enum End {
    /// The port is being closed.
    Stopping,
    /// The peer has gone.
    Closed,
    /// The peer has broken the protocol, or cannot be served, for this reason.
    Fault(String),
}

impl End {
    pub(in crate::port) fn fault(reason: impl Display) -> End {
        End::Fault(reason.to_string())
    }
}

impl From<Fault> for End {
    fn from(fault: Fault) -> End {
        match fault {
            Fault::Closed => End::Closed,
            fault => End::fault(fault),
        }
    }
}

/// For an error on the connection's socket.
impl From<Errno> for End {
    fn from(error: Errno) -> End {
        match error {
            Errno::PIPE | Errno::CONNRESET | Errno::NOTCONN => End::Closed,
            Errno::AGAIN => End::fault("it does not read its replies"),
            Errno::TOOMANYREFS => {
                End::fault("it sent too many descriptors, or this process may open no more")
            }
            error => End::fault(format!("its socket failed: {error}")),
        }
    }
}
