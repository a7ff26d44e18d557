//! The device of a port with a peer, and its thread.

use std::convert::Infallible;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::endpoint::Endpoint;
use super::fault::End;
use super::queue::{RxQueue, TxQueue};
use super::queue_set::QueueSet;
use super::receiver::PeerReceiver;
use super::sender::PeerSender;
use super::session::{Control, Session};
use crate::port::device::{Device, DeviceInfo, OpenError, OpenParams, Queues};
use crate::sync::lock;
use crate::sys::ServiceThread;

/// What sets one kind of peer apart from the others.
pub(in crate::port) trait Transport: Send + Sync + 'static {
    type Rx: RxQueue;
    type Tx: TxQueue;
    const DRIVER: &str;

    fn endpoint(&self) -> Result<Box<dyn Endpoint>, OpenError>;

    /// The frames that the kernel has dropped on the way in, since the last call.
    fn take_drops(&self) -> u64 {
        0
    }

    /// Talks to one peer until that ends. The queues that it leaves installed are then dropped.
    fn serve(
        &self,
        connection: OwnedFd,
        session: &mut Session<Self::Rx, Self::Tx>,
    ) -> Result<Infallible, End>;
}

pub(in crate::port) struct PeerDevice<K: Transport> {
    transport: Arc<K>,
    worker_cores: Vec<usize>,
    open: Option<Open<K>>,
}

struct Open<K: Transport> {
    set: Arc<QueueSet<K::Rx, K::Tx>>,
    control: Arc<Control>,
    /// The refused frames when the drops, and when the warnings, were last taken.
    counted: u64,
    warned_of: u64,
    thread: ServiceThread,
}

impl<K: Transport> Drop for Open<K> {
    fn drop(&mut self) {
        self.control.is_stopping.store(true, Ordering::Release);
        self.thread.stop_or_detach();
    }
}

impl<K: Transport> PeerDevice<K> {
    pub(in crate::port) fn boxed(transport: K, worker_cores: &[usize]) -> Box<dyn Device> {
        Box::new(PeerDevice {
            transport: Arc::new(transport),
            worker_cores: worker_cores.to_vec(),
            open: None,
        })
    }
}

impl<K: Transport> Device for PeerDevice<K> {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let failed = |error| OpenError::new(format!("cannot open a {} port: {error}", K::DRIVER));
        let set = QueueSet::new(params.port, params.workers).map_err(failed)?;
        let (control, transport) = (Arc::<Control>::default(), self.transport.clone());
        let mut session = Session::new(
            set.clone(),
            control.clone(),
            transport.endpoint()?,
            params.events.clone(),
        );
        let thread = ServiceThread::woken_by(
            set.waker.clone(),
            K::DRIVER,
            &self.worker_cores,
            move |_| {
                while let Some(connection) = session.accept() {
                    let Err(end) = transport.serve(connection, &mut session);
                    session.finish(end);
                    if !session.pause() {
                        break;
                    }
                }
            },
        );
        let receiver =
            |number| Box::new(PeerReceiver::new(set.clone(), number, params.busy_poll)) as _;
        let sender = |worker| Box::new(PeerSender::new(set.clone(), worker)) as _;
        let mut queues = Queues::with_offloads(
            (0..params.workers).map(receiver).collect(),
            (0..params.workers).map(sender).collect(),
        );
        (queues.link_up, queues.takes_tails) = (false, true);
        self.open = Some(Open {
            set,
            control,
            counted: 0,
            warned_of: 0,
            thread: thread.map_err(failed)?,
        });
        Ok(queues)
    }

    fn close(&mut self) {
        self.open = None;
    }

    fn info(&self) -> DeviceInfo {
        let mut info = DeviceInfo::new(K::DRIVER);
        if let Some(Open { set, control, .. }) = &self.open {
            let report = lock(&control.report);
            info.mode = if report.mode.is_empty() {
                "waiting for its peer".to_owned()
            } else {
                report.mode.clone()
            };
            info.mtu = set.mtu.load(Ordering::Relaxed);
            info.peer = Some(report.peer.clone());
        }
        info
    }

    fn take_drops(&mut self) -> u64 {
        self.open.as_mut().map_or(0, |open| {
            let refused = open.set.refused.load(Ordering::Relaxed);
            refused - std::mem::replace(&mut open.counted, refused) + self.transport.take_drops()
        })
    }

    fn take_warnings(&mut self) -> Vec<(&'static str, String)> {
        let Some(open) = &mut self.open else {
            return Vec::new();
        };
        let mut warnings = std::mem::take(&mut lock(&open.control.report).warnings);
        let refused = open.set.refused.load(Ordering::Relaxed);
        if std::mem::replace(&mut open.warned_of, refused) != refused {
            warnings.push(("refused", "its peer has sent frames that are too long, have a bad offload header or are on a queue that it has disabled; they count in rx_dropped".to_owned()));
        }
        warnings
    }
}
