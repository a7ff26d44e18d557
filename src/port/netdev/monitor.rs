//! The thread that shows devices the kernel's interfaces whenever those or their addresses change.
//!
//! A netlink notification only prompts a look at how things are now, so a lost one does no harm.

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::error::{Context, OsError};
use crate::sync::lock;
use crate::sys::link::Link;
use crate::sys::netlink::Netlink;
use crate::sys::{ServiceThread, Waker};

/// No notification tells of a TAP device in another namespace, so those are looked at this often.
const POLL_PERIOD: Duration = Duration::from_secs(1);

const GROUPS: i32 = libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR;

type Callback = Box<dyn FnMut(&[Link]) + Send>;

struct Watcher {
    /// `None` once its [`Watch`] has been dropped.
    callback: Mutex<Option<Callback>>,
    polled: bool,
}

type Watchers = Arc<Mutex<Vec<Weak<Watcher>>>>;

/// Its thread starts with the first watch, so a switch with no interfaces has none.
pub(in crate::port) struct LinkMonitor {
    worker_cores: Vec<usize>,
    watchers: Watchers,
    thread: Mutex<Option<(Arc<Waker>, ServiceThread)>>,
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
        self.add(Box::new(callback), false)
    }

    /// Like [`LinkMonitor::watch`], and also each second.
    pub(in crate::port) fn watch_and_poll(
        &self,
        callback: impl FnMut(&[Link]) + Send + 'static,
    ) -> Result<Watch, OsError> {
        self.add(Box::new(callback), true)
    }

    fn add(&self, callback: Callback, polled: bool) -> Result<Watch, OsError> {
        let mut thread = lock(&self.thread);
        let (waker, _) = match &mut *thread {
            Some(running) => running,
            none => none.insert(self.start().context("watch the interfaces over netlink")?),
        };
        let watcher = Arc::new(Watcher {
            callback: Mutex::new(Some(callback)),
            polled,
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
}

/// Returns how long the next look can wait, if nothing changes.
fn show_links(watchers: &Watchers) -> Duration {
    // The watchers are taken first, since an older listing could lack a new one's interface.
    let mut current = Vec::new();
    lock(watchers).retain(|watcher| {
        watcher
            .upgrade()
            .map(|watcher| current.push(watcher))
            .is_some()
    });
    let Ok(links) = Link::all() else {
        return POLL_PERIOD;
    };
    for watcher in &current {
        if let Some(callback) = &mut *lock(&watcher.callback) {
            callback(&links);
        }
    }
    if current.iter().any(|watcher| watcher.polled) {
        POLL_PERIOD
    } else {
        Duration::MAX
    }
}
