//! Following the interfaces: links that go down, and devices that vanish and return.
//!
//! A notification only prompts a look at how things are now, so a lost one does no harm. The same
//! thread gives the fabric its turns.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::fabric::Fabric;
use super::ports::State;
use super::{Result, Switch, refused};
use crate::bridge::{Edit, Selector};
use crate::frame::PortId;
use crate::port::live::{Change, Driver};
use crate::sys::link::Link;
use crate::sys::netlink::Netlink;
use crate::sys::{Poller, Waker};

/// For what no notification tells: a TAP device deleted in another namespace, or a failed reopening.
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// The thread that does it, until this is dropped.
pub(super) struct LinkWatcher {
    quit: Arc<Waker>,
    thread: Option<JoinHandle<()>>,
}

impl LinkWatcher {
    pub(super) fn subscribe() -> Result<Netlink> {
        Netlink::open(libc::RTMGRP_LINK as u32)
            .map_err(|error| refused(format!("cannot watch the interfaces over netlink: {error}")))
    }

    pub(super) fn start(events: Netlink, switch: Arc<Switch>) -> Result<LinkWatcher> {
        let quit = Arc::new(Waker::new().map_err(refused)?);
        let (waker, mut poller) = (quit.clone(), Poller::with_capacity(2));
        let watch = move || {
            let (mut fabric, mut looked) = (Fabric::default(), Instant::now());
            while !poller.wait(
                [events.as_fd()].into_iter(),
                waker.as_fd(),
                fabric.turn(&switch),
            ) {
                let mut changed = false;
                changed |= events.notifications(|_, _| changed = true);
                if !changed && looked.elapsed() < LOOK_EVERY {
                    continue;
                }
                looked = Instant::now();
                let mut state = switch.state();
                let unwatched = state.ports.iter().flatten().any(|port| {
                    port.device
                        .as_ref()
                        .is_none_or(|device| device.driver == Driver::Tap)
                });
                // A listing is interrupted only by a change, whose notification brings another.
                if (changed || unwatched)
                    && let Ok(links) = Link::all()
                {
                    state
                        .ids()
                        .into_iter()
                        .for_each(|id| switch.follow(&mut state, id, &links));
                }
            }
        };
        let thread = thread::Builder::new()
            .name("links".to_owned())
            .spawn(watch)
            .map_err(refused)?;
        Ok(LinkWatcher {
            quit,
            thread: Some(thread),
        })
    }
}

impl Drop for LinkWatcher {
    fn drop(&mut self) {
        self.quit.wake();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Switch {
    fn follow(&self, state: &mut State, id: PortId, links: &[Link]) {
        let port = state.port(id);
        let (name, Some(attachment)) = (port.name.clone(), port.attachment.clone()) else {
            return;
        };
        let change = port
            .device
            .as_mut()
            .map_or(Change::None, |device| device.follow(links));
        let running = port
            .device
            .as_ref()
            .is_some_and(|device| device.link.running);
        let news = match change {
            Change::None => None,
            Change::CameUp => Some("up"),
            Change::LostLink if running => Some("was down for a moment"),
            Change::LostLink => Some("down"),
            Change::Gone => Some("its interface has gone or changed; it will be taken up again"),
        };
        news.into_iter()
            .for_each(|news| info!(label = "port", "{name}: {news}"));
        if change == Change::Gone {
            self.unplug(state, id);
        }
        if [Change::Gone, Change::LostLink].contains(&change) {
            self.fdb.groups.forget(|_, port| port == id);
            self.fdb.guards.reopen(id);
            // A flush cannot fail.
            let _ = self.edit(
                state,
                Edit::Flush(Selector {
                    port: Some(id),
                    ..Selector::default()
                }),
            );
        }

        let is_back = attachment.makes_its_own()
            || links.iter().any(|link| link.name == *attachment.interface);
        if state.port(id).device.is_none() && is_back {
            let opened = state.opener.open(&attachment, id).map_err(refused);
            let complaint = opened
                .and_then(|opened| self.plug(state, id, opened))
                .err()
                .map(|error| error.to_string())
                .unwrap_or_default();
            if std::mem::replace(&mut state.port(id).complaint, complaint.clone()) != complaint
                && !complaint.is_empty()
            {
                warn!("{complaint}");
            }
        }
    }
}
