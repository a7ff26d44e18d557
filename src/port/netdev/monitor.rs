//! The thread that shows devices the kernel's interfaces whenever those or their addresses change.
//!
//! A netlink notification only prompts a look at how things are now, so a lost one does no harm.

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use super::error::{Context, OsError};
use crate::sync::lock;
use crate::sys::link::Link;
use crate::sys::netlink::Netlink;
use crate::sys::{ServiceThread, Waker};

/// No notification tells of a TAP device in another namespace, so those are looked at this often.
const POLL_PERIOD: Duration = Duration::from_secs(1);

/// The kernel can hold back the news of a lost carrier for a second, so some carriers are asked for this often.
const CARRIER_PERIOD: Duration = Duration::from_millis(20);

const GROUPS: i32 = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;

type Callback = Box<dyn FnMut(&[Link]) + Send>;

struct Watcher {
    /// `None` once its [`Watch`] has been dropped.
    callback: Mutex<Option<Callback>>,
    polled: bool,
    /// The interface whose carrier is asked for, and its listing while it has one.
    urgent: Option<u32>,
    running: Mutex<Option<Link>>,
}

type Watchers = Arc<Mutex<Vec<Weak<Watcher>>>>;

/// Its thread starts with the first watch, so a switch with no interfaces has none.
pub(in crate::port) struct LinkMonitor {
    worker_cores: Vec<usize>,
    watchers: Watchers,
    thread: Mutex<Option<(Arc<Waker>, ServiceThread)>>,
    carrier_thread: Mutex<Option<ServiceThread>>,
}

/// Dropping this ends a watch. Its callback is dropped on the spot, with whatever that holds open.
pub(in crate::port) struct Watch(Arc<Watcher>);

impl Drop for Watch {
    fn drop(&mut self) {
        *lock(&self.0.callback) = None;
    }
}

impl LinkMonitor {
    pub(in crate::port) fn new(worker_cores: &[usize]) -> LinkMonitor {
        LinkMonitor {
            worker_cores: worker_cores.to_vec(),
            watchers: Arc::default(),
            thread: Mutex::default(),
            carrier_thread: Mutex::default(),
        }
    }

    pub(in crate::port) fn worker_cores(&self) -> &[usize] {
        &self.worker_cores
    }

    /// Calls `callback` soon, and after every change, with a listing that is newer than this call.
    pub(in crate::port) fn watch(
        &self,
        callback: impl FnMut(&[Link]) + Send + 'static,
    ) -> Result<Watch, OsError> {
        self.watch_carrier(None, callback)
    }

    /// Like [`LinkMonitor::watch`], and also soon after the `urgent` interface has lost its carrier.
    pub(in crate::port) fn watch_carrier(
        &self,
        urgent: Option<u32>,
        callback: impl FnMut(&[Link]) + Send + 'static,
    ) -> Result<Watch, OsError> {
        self.add(Box::new(callback), false, urgent)
    }

    /// Like [`LinkMonitor::watch`], and also each second.
    pub(in crate::port) fn watch_and_poll(
        &self,
        callback: impl FnMut(&[Link]) + Send + 'static,
    ) -> Result<Watch, OsError> {
        self.add(Box::new(callback), true, None)
    }

    fn add(&self, callback: Callback, polled: bool, urgent: Option<u32>) -> Result<Watch, OsError> {
        let mut thread = lock(&self.thread);
        let (waker, _) = match &mut *thread {
            Some(running) => running,
            none => none.insert(self.start().context("watch the interfaces over netlink")?),
        };
        if let (Some(_), none @ None) = (urgent, &mut *lock(&self.carrier_thread)) {
            *none = Some(
                self.start_polling(waker.clone())
                    .context("watch the carriers")?,
            );
        }
        let watcher = Arc::new(Watcher {
            callback: Mutex::new(Some(callback)),
            polled,
            urgent,
            running: Mutex::default(),
        });
        lock(&self.watchers).push(Arc::downgrade(&watcher));
        waker.wake();
        Ok(Watch(watcher))
    }

    fn start(&self) -> io::Result<(Arc<Waker>, ServiceThread)> {
        let notifications = Netlink::open(GROUPS as u32)?;
        let (waker, watchers) = (Arc::new(Waker::new()?), self.watchers.clone());
        let thread =
            ServiceThread::woken_by(waker.clone(), "links", &self.worker_cores, move |control| {
                let mut timeout = Duration::MAX;
                while control.sleep(Some(notifications.as_fd()), timeout) {
                    notifications.notifications(|_, _| {});
                    timeout = show_links(&watchers);
                }
            })?;
        Ok((waker, thread))
    }

    fn start_polling(&self, lister: Arc<Waker>) -> io::Result<ServiceThread> {
        let watchers = self.watchers.clone();
        ServiceThread::spawn("carriers", &self.worker_cores, move |control| {
            let mut pause = CARRIER_PERIOD;
            while control.sleep(None, pause) {
                let (start, current) = (Instant::now(), upgrade(&watchers));
                let mut running = current
                    .iter()
                    .filter_map(|watcher| lock(&watcher.running).clone());
                if running.any(|link| link.has_lost_carrier()) {
                    lister.wake();
                }
                // Hundreds of ports are asked less often, so that this takes a twentieth of a core at most.
                pause = (20 * start.elapsed()).clamp(CARRIER_PERIOD, POLL_PERIOD);
            }
        })
    }
}

/// The watchers that are still wanted. The others are forgotten.
fn upgrade(watchers: &Watchers) -> Vec<Arc<Watcher>> {
    let mut watchers = lock(watchers);
    watchers.retain(|watcher| watcher.strong_count() > 0);
    watchers.iter().filter_map(Weak::upgrade).collect()
}

/// Returns how long the next look can wait, if nothing changes.
fn show_links(watchers: &Watchers) -> Duration {
    // The watchers are taken first, since an older listing could lack a new one's interface.
    let current = upgrade(watchers);
    let Ok(links) = Link::all() else {
        return POLL_PERIOD;
    };
    for watcher in &current {
        if let Some(callback) = &mut *lock(&watcher.callback) {
            callback(&links);
        }
        if let Some(index) = watcher.urgent {
            *lock(&watcher.running) = links
                .iter()
                .find(|link| link.index == index && link.running)
                .cloned();
        }
    }
    if current.iter().any(|watcher| watcher.polled) {
        POLL_PERIOD
    } else {
        Duration::MAX
    }
}
