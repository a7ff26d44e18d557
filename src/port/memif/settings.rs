//! What a memif port is configured with.

use std::ops::RangeInclusive;

use crate::port::peer::{MOST_QUEUES, SocketSettings};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MemifSettings {
    pub(crate) socket: SocketSettings,
    /// Tells apart the interfaces on one socket.
    pub(crate) id: u32,
    /// Empty for none.
    pub(crate) secret: String,
    /// The queue pairs that a client asks for. A server takes what its client brings.
    pub(crate) queues: usize,
}

impl MemifSettings {
    pub(crate) const QUEUES: RangeInclusive<usize> = 1..=MOST_QUEUES;
    pub(super) const LONGEST_SECRET: usize = 24;

    pub(crate) fn new(
        socket: SocketSettings,
        id: u32,
        secret: String,
        queues: Option<usize>,
    ) -> Result<MemifSettings, String> {
        if secret.len() > MemifSettings::LONGEST_SECRET || secret.contains('\0') {
            return Err(format!(
                "a memif `secret` has at most {} bytes, none of them zero; use a shorter one",
                MemifSettings::LONGEST_SECRET
            ));
        }
        if queues.is_some() && !socket.client {
            return Err(
                "a memif server has as many queues as its client brings; remove `queues`"
                    .to_owned(),
            );
        }
        Ok(MemifSettings {
            socket,
            id,
            secret,
            queues: queues.unwrap_or(1),
        })
    }
}
