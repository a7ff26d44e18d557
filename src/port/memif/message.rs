//! memif's control messages. Each is 128 bytes: a type, and then its fields with no padding.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::settings::MemifSettings;
use crate::port::peer::{End, RxQueue, Session};
use crate::sys::unix;

const LEN: usize = 128;
pub(super) const VERSION: u16 = 2 << 8;
pub(super) const ETHERNET: u8 = 0;
/// How long a peer may take over each step of the handshake.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
const NAME: [u8; 32] = padded(concat!("guira ", env!("CARGO_PKG_VERSION")).as_bytes());

pub(super) type Secret = [u8; MemifSettings::LONGEST_SECRET];

/// Limits are given as the highest index allowed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Ack,
    Hello {
        versions: [u16; 2],
        last_region: u16,
        last_to_client: u16,
        last_to_server: u16,
        log2_ring_size: u8,
    },
    Init {
        version: u16,
        id: u32,
        mode: u8,
        secret: Secret,
    },
    AddRegion {
        index: u16,
        len: u64,
    },
    AddRing {
        to_server: bool,
        index: u16,
        region: u16,
        offset: u32,
        log2_size: u8,
        private_header: u16,
    },
    Connect,
    Connected,
    Disconnect {
        reason: String,
    },
}

/// `bytes`, cut or filled with zeros.
pub(super) const fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let (mut field, len) = ([0; N], if bytes.len() < N { bytes.len() } else { N });
    field
        .split_at_mut(len)
        .0
        .copy_from_slice(bytes.split_at(len).0);
    field
}

/// Text ends at its first zero, behind which C leaves anything.
fn text(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or_default()
}

impl Message {
    fn decode(bytes: &[u8; LEN]) -> Option<Message> {
        let short = |at: usize| u16::from_le_bytes(padded(&bytes[at..]));
        let word = |at: usize| u32::from_le_bytes(padded(&bytes[at..]));
        Some(match short(0) {
            1 => Message::Ack,
            2 => Message::Hello {
                versions: [short(34), short(36)],
                last_region: short(38),
                last_to_client: short(40),
                last_to_server: short(42),
                log2_ring_size: bytes[44],
            },
            3 => Message::Init {
                version: short(2),
                id: word(4),
                mode: bytes[8],
                secret: padded(text(&bytes[9..33])),
            },
            4 => Message::AddRegion {
                index: short(2),
                len: u64::from_le_bytes(padded(&bytes[4..])),
            },
            5 => Message::AddRing {
                to_server: short(2) & 1 != 0,
                index: short(4),
                region: short(6),
                offset: word(8),
                log2_size: bytes[12],
                private_header: short(13),
            },
            6 => Message::Connect,
            7 => Message::Connected,
            8 => Message::Disconnect {
                reason: String::from_utf8_lossy(text(&bytes[6..102])).into_owned(),
            },
            _ => return None,
        })
    }

    pub(super) fn encode(&self) -> [u8; LEN] {
        let shorts = |values: &[u16]| {
            values
                .iter()
                .flat_map(|value| value.to_le_bytes())
                .collect::<Vec<_>>()
        };
        let parts: &[&[u8]] = match *self {
            Message::Ack => &[&[1, 0]],
            Message::Hello {
                versions: [least, most],
                last_region,
                last_to_client,
                last_to_server,
                log2_ring_size,
            } => &[
                &[2, 0],
                &NAME,
                &shorts(&[least, most, last_region, last_to_client, last_to_server]),
                &[log2_ring_size],
            ],
            Message::Init {
                version,
                id,
                mode,
                ref secret,
            } => &[
                &shorts(&[3, version]),
                &id.to_le_bytes(),
                &[mode],
                secret,
                &NAME,
            ],
            Message::AddRegion { index, len } => &[&shorts(&[4, index]), &len.to_le_bytes()],
            Message::AddRing {
                to_server,
                index,
                region,
                offset,
                log2_size,
                private_header,
            } => &[
                &shorts(&[5, to_server.into(), index, region]),
                &offset.to_le_bytes(),
                &[log2_size],
                &private_header.to_le_bytes(),
            ],
            Message::Connect => &[&[6, 0], &NAME],
            Message::Connected => &[&[7, 0], &NAME],
            Message::Disconnect { ref reason } => {
                &[&[8, 0, 0, 0, 0, 0], &padded::<95>(reason.as_bytes())]
            }
        };
        padded(&parts.concat())
    }

    pub(super) fn send(
        &self,
        connection: BorrowedFd<'_>,
        descriptor: Option<BorrowedFd<'_>>,
    ) -> Result<(), End> {
        Ok(unix::send(
            connection,
            &self.encode(),
            descriptor.as_slice(),
        )?)
    }

    /// The fault of a message that has no place where it came.
    pub(super) fn unexpected(self) -> End {
        match self {
            Message::Disconnect { reason } => {
                End::fault(format!("it ended the handshake with {reason:?}"))
            }
            _ => End::fault("it sent a message out of turn"),
        }
    }
}

/// Tells the peer why, if it still listens.
pub(super) fn disconnect(connection: BorrowedFd<'_>, reason: &str) {
    let _ = Message::Disconnect {
        reason: reason.to_owned(),
    }
    .send(connection, None);
}

/// The next message with its descriptor, if one has come.
pub(super) fn try_receive(
    connection: BorrowedFd<'_>,
) -> Result<Option<(Message, Option<OwnedFd>)>, End> {
    // One more byte shows a message that is too long.
    let (mut bytes, mut descriptors) = ([0; LEN + 1], Vec::new());
    let message = match unix::receive(connection, &mut bytes, &mut descriptors) {
        Err(Errno::AGAIN) => return Ok(None),
        Ok(0) => return Err(End::Closed),
        received => bytes[..received?].try_into().ok().and_then(Message::decode),
    };
    Ok(Some((
        message.ok_or_else(|| End::fault("it sent something that is not a memif message"))?,
        descriptors.pop(),
    )))
}

pub(super) fn receive<R: RxQueue, T>(
    connection: BorrowedFd<'_>,
    session: &mut Session<R, T>,
    patience: Duration,
) -> Result<(Message, Option<OwnedFd>), End> {
    let start = Instant::now();
    loop {
        let left = patience
            .checked_sub(start.elapsed())
            .ok_or_else(|| End::fault("it stalled in the handshake"))?;
        if session.wait(Some(connection), left)?
            && let Some(received) = try_receive(connection)?
        {
            return Ok(received);
        }
    }
}
