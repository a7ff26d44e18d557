//! One line for each frame: what it was, where it went and why.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arrayvec::ArrayVec;

use super::text::escape_control;
use crate::bridge::{Flood, Forwarder, Learning, Verdict};
use crate::frame::bpdu::Bpdu;
use crate::frame::lacp::BondPdu;
use crate::frame::membership::Message;
use crate::frame::{Frame, Header, Mac, PortId, packet_behind_tag};
use crate::port::PortError;
use crate::telemetry::Observer;

/// Prints the trace. Each worker has a clone, and the clones share the frames' numbering.
#[derive(Clone)]
pub(crate) struct Trace {
    port_names: Arc<[String]>,
    to_stderr: bool,
    traced: Arc<AtomicU64>,
    is_unread: Arc<AtomicBool>,
    lines: Vec<u8>,
}

impl Trace {
    pub(crate) fn new(port_names: &[String], to_stderr: bool) -> Trace {
        Trace {
            port_names: port_names.iter().map(|name| escape_control(name)).collect(),
            to_stderr,
            traced: Arc::default(),
            is_unread: Arc::default(),
            lines: Vec::new(),
        }
    }

    /// Whether the trace went into a pipe that has been closed.
    pub(crate) fn has_lost_its_reader(&self) -> bool {
        self.is_unread.load(Ordering::Relaxed)
    }

    fn describe(
        &mut self,
        number: u64,
        frame: &Frame<'_>,
        position: usize,
        forwarder: &Forwarder,
    ) -> io::Result<()> {
        let out = &mut self.lines;
        let outcome = forwarder.egress().outcome(position);
        let (seconds, fraction) = (frame.time / 1_000_000_000, frame.time % 1_000_000_000);
        write!(
            out,
            "{number} {seconds}.{fraction:09} {} ",
            self.port_names[frame.ingress.index()]
        )?;
        if let Some(Header {
            destination,
            source,
            vlan,
            ..
        }) = Header::parse(frame.data)
        {
            let vlan = forwarder.egress().vlan(position).unwrap_or(vlan);
            write!(out, "{source} > {destination} vlan {vlan} ")?;
        }
        write!(out, "len {}: ", frame.wire_len)?;
        let (action, reason) = match outcome.verdict {
            Verdict::Forward => ("forward", "known_unicast"),
            Verdict::Flood(Flood::UnknownUnicast) => ("flood", "unknown_unicast"),
            Verdict::Flood(Flood::Broadcast) => ("flood", "broadcast"),
            Verdict::Flood(Flood::Multicast) => ("flood", "multicast"),
            Verdict::Drop(reason) => ("drop", reason.name()),
        };
        write!(out, "{action}")?;
        let egress = forwarder.egress().ports();
        let mut ports: ArrayVec<PortId, { PortId::LIMIT }> = egress
            .filter(|(port, frames)| {
                frames.contains(position) && port.index() < self.port_names.len()
            })
            .map(|(port, _)| port)
            .collect();
        ports.sort_unstable();
        for (count, port) in ports.iter().enumerate() {
            write!(
                out,
                "{}{}",
                if count == 0 { " to " } else { "," },
                self.port_names[port.index()]
            )?;
        }
        let learning = match outcome.learning {
            Learning::Unchanged => "",
            Learning::Learned => ", source learned",
            Learning::Moved => ", source moved",
            Learning::Waiting => ", source waits to be learned",
            Learning::TableFull => ", source refused: table full",
            Learning::PortFull => ", source refused: port at its limit",
            Learning::Flushing => ", source not learned during a flush",
            Learning::QueueFull => ", source refused: queue full",
        };
        write!(out, " ({reason}){learning}")?;
        decode(frame.data, out)?;
        writeln!(out)
    }
}

/// Says what a BPDU, an LACPDU or a marker holds, and what is wrong with an IGMP or MLD message, whether or not
/// the switch runs its protocol.
fn decode(frame: &[u8], out: &mut Vec<u8>) -> io::Result<()> {
    match Header::parse(frame).map(|header| header.destination) {
        Some(Mac::BPDU) => match Bpdu::parse(frame) {
            Ok(bpdu) => write!(out, "; {bpdu}"),
            Err(flaw) => write!(out, "; not a valid BPDU: {flaw}"),
        },
        Some(Mac::SLOW) => match BondPdu::parse(frame) {
            Ok(pdu) => pdu.map_or(Ok(()), |pdu| write!(out, "; {pdu}")),
            Err(flaw) => write!(out, "; not a valid LACPDU or marker: {flaw}"),
        },
        Some(group) => match Message::parse(group, packet_behind_tag(frame)) {
            Message::Malformed(flaw) => write!(out, "; malformed IGMP or MLD, ignored: {flaw}"),
            _ => Ok(()),
        },
        None => Ok(()),
    }
}

impl Observer for Trace {
    fn switched(&mut self, frames: &[Frame<'_>], forwarder: &Forwarder) -> Result<(), PortError> {
        let first = self
            .traced
            .fetch_add(frames.len() as u64, Ordering::Relaxed)
            + 1;
        self.lines.clear();
        let described = frames
            .iter()
            .enumerate()
            .try_for_each(|(i, frame)| self.describe(first + i as u64, frame, i, forwarder));
        described
            .and_then(|()| {
                if self.to_stderr {
                    io::stderr().write_all(&self.lines)
                } else {
                    io::stdout().write_all(&self.lines)
                }
            })
            .map_err(|error| {
                self.is_unread
                    .fetch_or(error.kind() == io::ErrorKind::BrokenPipe, Ordering::Relaxed);
                PortError::new(format!("cannot write the trace: {error}"))
            })
    }
}
