//! Attaching the XDP program, and binding a socket to each queue.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use libc::{XDP_COPY, XDP_USE_SG, XDP_ZEROCOPY};

use super::area::Area;
use super::receiver::{CARD_BUFFER, Receiver, receive_chunks};
use super::sender::{Mode, SEND_RING, Sender};
use crate::frame::BATCH;
use crate::port::device::{OpenParams, Queues};
use crate::port::netdev::{Context, DriverQueues, Growth, LinkState, OsError, grant_capabilities};
use crate::port::queues::{Receive, Transmit};
use crate::sync::lock;
use crate::sys::bpf::Redirect;
use crate::sys::link::Link;
use crate::sys::packet::Admit;
use crate::sys::xsk::XdpSocket;

/// The area of the ports' first queues is at least this large, so that ports which are added later can join it.
const LEAST_BYTES: usize = 32 << 20;
/// A closed socket frees its queue a moment later.
const BUSY_TRIES: u32 = 100;

/// Intel's cards round their buffers down to whole kilobytes, so in zero-copy mode a chunk of 2,048 bytes,
/// less the kernel's headroom, would not hold a full-size frame. Virtual devices never use that mode.
fn chunk_len(link: &Link) -> usize {
    if link.kind.is_none() { 4096 } else { 2048 }
}

/// Whether every frame, with two tags, fits one chunk. Intel's cards count the check sequence too.
fn fits_one_chunk(link: &Link) -> bool {
    link.mtu + 22 <= (chunk_len(link) as u32 - 256).min(CARD_BUFFER - 4)
}

/// The areas that new ports join while they have room, by queue number and chunk length.
///
/// The kernel keeps a record of every chunk of an area for each queue that uses it. So only queues of the same
/// number share one, and those are also the queues that one worker serves.
#[derive(Default)]
pub(in crate::port) struct Areas(HashMap<(usize, usize), Weak<Area>>);

impl Areas {
    fn with_room(
        &mut self,
        queue: usize,
        chunk_len: usize,
        chunks: usize,
        ports: usize,
    ) -> io::Result<Arc<Area>> {
        let current = self.0.entry((queue, chunk_len)).or_default();
        if let Some(area) = current.upgrade().filter(|area| area.issue(chunks)) {
            return Ok(area);
        }
        let least = if queue == 0 {
            (LEAST_BYTES / chunk_len).max(2 * chunks)
        } else {
            0
        };
        let area = Arc::new(Area::new(
            (chunks * ports.clamp(1, 16)).max(least),
            chunk_len,
        )?);
        area.issue(chunks);
        *current = Arc::downgrade(&area);
        Ok(area)
    }
}

fn bind(socket: &XdpSocket, link: &Link, queue: u32, tries_zero_copy: bool) -> io::Result<Mode> {
    let jumbo = if fits_one_chunk(link) { 0 } else { XDP_USE_SG };
    let choices = [
        XDP_ZEROCOPY | jumbo,
        XDP_COPY | XDP_USE_SG,
        XDP_COPY | jumbo,
    ];
    let mut result = Err(io::ErrorKind::Unsupported.into());
    for flags in choices.into_iter().skip(usize::from(!tries_zero_copy)) {
        for _ in 0..BUSY_TRIES {
            result = socket.bind(link.index, queue, flags).map(|()| Mode {
                zero_copy: flags & XDP_ZEROCOPY != 0,
                chained: flags & XDP_USE_SG != 0,
                polls_card: false,
            });
            match &result {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    std::thread::sleep(Duration::from_millis(20))
                }
                Err(_) => break,
                Ok(_) => return result,
            }
        }
    }
    result
}

/// Attaches the program in native mode if the driver has that, and returns which mode it was.
fn attach(redirect: &Redirect, link: &Link) -> io::Result<(OwnedFd, bool)> {
    let attach = |native| {
        redirect
            .attach(link.index, native)
            .map(|attached| (attached, native))
    };
    attach(true).or_else(|_| attach(false))
}

/// The sockets of one interface, as they are being opened.
struct Opening<'a> {
    params: &'a OpenParams,
    link: &'a Link,
    state: &'a Arc<LinkState>,
    areas: &'a Arc<Mutex<Areas>>,
    native: bool,
    /// The queues that the interface has without the program. virtio-net adds more, and takes them away with
    /// it, before the kernel has undone zero-copy on them. That corrupts its memory, so those only copy, and receive.
    lasting_queues: usize,
    rx_errors: Arc<AtomicU64>,
    receivers: Vec<Box<dyn Receive>>,
    /// Each with its worker.
    senders: Vec<(usize, Box<dyn Transmit>)>,
}

impl Opening<'_> {
    fn open_queue(&mut self, queue: usize) -> Result<(Arc<XdpSocket>, Mode), OsError> {
        // No port can hold more chunks than are issued for it here, so a stalled one starves no other.
        let (link, lasts) = (self.link, queue < self.lasting_queues);
        let workers =
            (queue..if lasts { self.params.workers } else { 0 }).step_by(self.lasting_queues);
        let sending = SEND_RING * workers.len() as u32;
        let completions = sending.next_power_of_two();
        let chunks = (receive_chunks(link) + sending + completions) as usize + BATCH;
        // Each `xdp` device holds a reference to the areas, so their number says how large one to make.
        let area = lock(self.areas)
            .with_room(
                queue,
                chunk_len(link),
                chunks,
                Arc::strong_count(self.areas) - 1,
            )
            .context("get memory for its buffers")?;

        let socket = Arc::new(XdpSocket::new().context("open an AF_XDP socket")?);
        area.register(&socket)
            .context("lock its buffers in memory")?;
        let mut receiver = Receiver::new(
            self.params.port,
            link,
            socket.clone(),
            area.clone(),
            self.rx_errors.clone(),
        )
        .context("map its rings")?;
        let completed = socket
            .completion_ring(completions)
            .context("map its rings")?;
        let completed = Arc::new(Mutex::new(completed));
        let mut own_ring = Some(socket.send_ring(SEND_RING).context("map its rings")?);
        receiver.refill();
        let mut mode = bind(&socket, link, queue as u32, self.native && lasts)
            .context("bind an AF_XDP socket")?;
        // Unless the card holds its interrupts back, polling it would only add system calls.
        mode.polls_card = self.params.busy_poll
            && mode.zero_copy
            && link.defers_interrupts()
            && socket.prefer_busy_polling(BATCH as u32).is_ok();
        receiver.set_mode(mode);
        self.receivers.push(Box::new(receiver));

        for worker in workers {
            // A socket that polls never wakes the card, and `igb` sends from another interrupt than the one polled.
            let (ring, through) = match own_ring.take().filter(|_| !mode.polls_card) {
                Some(ring) => (ring, socket.clone()),
                None => {
                    let extra = XdpSocket::new().context("open an AF_XDP socket")?;
                    let ring = extra.send_ring(SEND_RING).context("map its rings")?;
                    extra
                        .bind_shared(link.index, queue as u32, &socket)
                        .context("share a queue between workers")?;
                    (ring, Arc::new(extra))
                }
            };
            let sender = Sender::new(ring, through, completed.clone(), area.clone(), mode);
            self.senders.push((worker, self.state.wrap(sender)));
        }
        Ok((socket, mode))
    }
}

pub(in crate::port) fn open(
    params: &OpenParams,
    link: &Link,
    state: &Arc<LinkState>,
    areas: &Arc<Mutex<Areas>>,
    admit: Admit,
) -> Result<DriverQueues, OsError> {
    let (tags, lasting_queues) = (KeptTags::new(link), link.queues());
    let redirect = Redirect::new(
        lasting_queues.max(link.most_queues as usize),
        admit == Admit::Data,
    )
    .context("load the XDP program")?;
    let (attached, native) = attach(&redirect, link).context("attach the XDP program")?;
    // virtio-net adds queues when a program is attached.
    let queues = link.queues();
    let mut opening = Opening {
        params,
        link,
        state,
        areas,
        native,
        lasting_queues: lasting_queues.min(queues),
        rx_errors: Arc::default(),
        receivers: Vec::new(),
        senders: Vec::new(),
    };
    let (mut sockets, mut modes) = (Vec::new(), Vec::new());
    for queue in 0..queues {
        let (socket, mode) = opening.open_queue(queue)?;
        redirect
            .deliver(queue as u32, &socket)
            .context("steer frames to its socket")?;
        sockets.push(socket);
        modes.push(mode);
    }

    let Opening {
        rx_errors,
        receivers,
        mut senders,
        ..
    } = opening;
    senders.sort_by_key(|(worker, _)| *worker);
    let senders = senders.into_iter().map(|(_, sender)| sender).collect();
    let mut opened = Queues::with_offloads(receivers, senders);
    opened.warnings.extend(caveat(link, native));
    let (chained, mut drops) = (modes.iter().all(|mode| mode.chained), Growth(0));
    Ok(DriverQueues {
        queues: opened,
        mode: describe(native, &modes),
        take_drops: Box::new(move || {
            // The interface stays as it was made for as long as this closure lives.
            let _kept = (&attached, &tags);
            rx_errors.swap(0, Relaxed) + drops.to(sockets.iter().map(|socket| socket.drops()).sum())
        }),
        suits: Box::new(move |link| (chained || fits_one_chunk(link)) && link.queues() == queues),
    })
}

fn describe(native: bool, modes: &[Mode]) -> String {
    let copying = match modes.iter().filter(|mode| mode.zero_copy).count() {
        0 => "copy".to_owned(),
        all if all == modes.len() => "zero-copy".to_owned(),
        some => format!("zero-copy on {some} of {} queues", modes.len()),
    };
    let polling = if modes.iter().any(|mode| mode.polls_card) {
        ", busy polling"
    } else {
        ""
    };
    format!(
        "{}, {copying}{polling}",
        if native { "native" } else { "generic" }
    )
}

/// Stops a card from stripping VLAN tags, which AF_XDP would not see, until this is dropped.
struct KeptTags(Option<u32>);

impl KeptTags {
    fn new(link: &Link) -> KeptTags {
        let is_changed =
            link.kind.is_none() && link.strips_tags() && link.set_strips_tags(false).is_ok();
        KeptTags(is_changed.then_some(link.index))
    }
}

impl Drop for KeptTags {
    fn drop(&mut self) {
        if let Some(Ok(Some(link))) = self.0.map(Link::numbered) {
            // This fails only if the interface has just gone.
            let _ = link.set_strips_tags(true);
        }
    }
}

/// What to do about an error in opening an `xdp` port.
pub(in crate::port) fn fix_for(error: &OsError) -> String {
    match error.errno() {
        // AF_XDP reports the limit on locked memory as a lack of buffers.
        libc::EPERM | libc::EACCES | libc::ENOBUFS => grant_capabilities(",cap_bpf,cap_ipc_lock"),
        libc::EBUSY | libc::EEXIST => {
            "another program has XDP on this interface; stop it, or use --driver packet".to_owned()
        }
        _ => "use --driver packet, which works on any interface".to_owned(),
    }
}

/// Names the offloads whose work AF_XDP can neither see nor repair.
fn caveat(link: &Link, native: bool) -> Option<String> {
    let name = &link.name;
    match (link.kind.as_deref(), native) {
        (Some("veth"), true) => Some(format!(
            "xdp on {name} cannot see offloaded VLAN tags; if its peer sends those, run there: ethtool -K PEER txvlan off"
        )),
        (Some(_), _) => Some(format!(
            "xdp on {name} cannot take unsegmented frames or offloaded VLAN tags; use --driver packet, or run on the sending side: ethtool -K PEER tso off gso off txvlan off tx off"
        )),
        (None, _) => link.strips_tags().then(|| format!(
            "xdp cannot see the VLAN tags that {name} strips; if it carries any, use --driver packet"
        )),
    }
}
