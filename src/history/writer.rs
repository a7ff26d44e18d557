//! The work of the history's thread: recording the table's changes, and saving the table.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::disk::Folder;
use super::event::{Event, PortName};
use super::handle::{HistoryHandle, HistoryPort};
use super::store::Store;
use super::{Result, StateError, snapshot};
use crate::bridge::{self, Bridge, ChangeKind, Restored, Saved, Settings, Standing};
use crate::config::StateSettings;
use crate::frame::{Nanos, PortId, VtepId};
use crate::sys::{ServiceControl, clock};
use crate::telemetry::{Location, RateLimit, Subscription};

const SYNC_EVERY: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(20);
const EVENTS_AT_ONCE: usize = 8192;
const RECENT_EVENTS: usize = 8192;

pub(super) struct HistoryWriter {
    folder: Folder,
    store: Store,
    settings: StateSettings,
    bridge: Arc<Bridge>,
    changes: Subscription,
    handle: Arc<HistoryHandle>,
    /// The cutoff of a purge that is under way.
    cutoff: Option<Nanos>,
    /// The number of events that the disk had no room for.
    unwritten: u64,
    /// After a fault, the disk is left alone until then.
    retry_at: Instant,
    log_limit: RateLimit,
    /// Whether some file of the folder was found damaged.
    pub(super) damaged: bool,
}

/// The port and endpoint that a saved table calls `location`: a port's name, then any `/ADDRESS`.
fn find_location(ports: &[HistoryPort], location: &str) -> Option<(PortId, VtepId)> {
    let (name, endpoint) = location
        .split_once('/')
        .map_or((location, None), |(name, endpoint)| (name, Some(endpoint)));
    let index = ports.iter().position(|port| port.name == name)?;
    let remote = endpoint.map_or(Some(VtepId::NONE), |endpoint| {
        ports[index].vteps.number(endpoint.parse().ok()?)
    })?;
    Some((PortId(index as u16), remote))
}

fn name_location(ports: &[HistoryPort], port: PortId, remote: VtepId) -> String {
    let Some(HistoryPort { name, vteps }) = ports.get(port.index()) else {
        return String::new();
    };
    vteps
        .address(remote)
        .map_or_else(|| name.clone(), |endpoint| format!("{name}/{endpoint}"))
}

impl HistoryWriter {
    pub(super) fn new(
        folder: Folder,
        store: Store,
        settings: StateSettings,
        bridge: Arc<Bridge>,
        changes: Subscription,
        handle: Arc<HistoryHandle>,
    ) -> HistoryWriter {
        HistoryWriter {
            folder,
            store,
            settings,
            bridge,
            changes,
            handle,
            cutoff: None,
            unwritten: 0,
            retry_at: Instant::now(),
            log_limit: RateLimit::default(),
            damaged: false,
        }
    }

    pub(super) fn restore(
        &mut self,
        saved: Vec<(String, Vec<Saved>)>,
        settings: &Settings,
        now: Nanos,
    ) {
        let ports = self.handle.shared().ports.clone();
        let (mut restored, mut refused) = (0, 0);
        for (location, stations) in saved {
            let location = find_location(&ports, &location);
            for station in stations
                .into_iter()
                .filter(|station| station.standing != Standing::Given)
            {
                let restore = |(port, remote)| {
                    self.bridge.fdb.restore(
                        Saved {
                            port,
                            remote,
                            ..station
                        },
                        settings,
                        now,
                    )
                };
                match location.map_or(Restored::Refused, restore) {
                    Restored::Yes => restored += 1,
                    Restored::Needless => {}
                    Restored::Refused => refused += 1,
                }
            }
            // Stations that have aged meanwhile are events, and nobody else reads the stream yet.
            self.record();
        }
        self.handle.shared().counts.restored = restored;
        if refused > 0 {
            warn!(
                "{refused} saved stations were not restored, since their port is gone, or it or the table no longer takes them"
            );
        }
    }

    fn save(&self, now: Nanos) -> Result {
        let stations = self.bridge.fdb.save(now);
        let shared = self.handle.shared();
        let (ports, configured) = (shared.ports.clone(), shared.configured.clone());
        drop(shared);
        let stations = stations.map(|station| match station.standing {
            Standing::Static if configured.contains(&(station.vlan, station.address)) => Saved {
                standing: Standing::Given,
                ..station
            },
            _ => station,
        });
        snapshot::write(&self.folder, stations.collect(), |port, remote| {
            name_location(&ports, port, remote)
        })
    }

    /// Returns once the thread is to end and every event has been recorded.
    pub(super) fn run(&mut self, control: &ServiceControl, is_live: bool) {
        let (mut synced, mut saved) = (Instant::now(), Instant::now());
        let mut pause = Duration::ZERO;
        loop {
            let is_last = !control.sleep(None, pause);
            let has_recorded = self.record() > 0;
            let mut has_tidied = false;
            if self.retry_at <= Instant::now() {
                let mut maintain = || {
                    self.store.write()?;
                    if synced.elapsed() >= SYNC_EVERY {
                        synced = Instant::now();
                        self.store.sync()?;
                    }
                    if is_live && saved.elapsed() >= self.settings.save_interval {
                        saved = Instant::now();
                        self.save(clock::now())?;
                    }
                    self.tidy()
                };
                has_tidied = maintain()
                    .inspect_err(|error| self.back_off(error))
                    .unwrap_or(false);
            }
            for error in self.store.take_damage() {
                self.damaged = true;
                error!("{error}");
            }
            // A replay leaves its folder tidy; a live switch stops promptly.
            if is_last && !has_recorded && (is_live || !has_tidied) {
                return;
            }
            pause = if has_recorded || has_tidied {
                Duration::ZERO
            } else {
                PAUSE
            };
        }
    }

    /// Syncs the history, and saves the table as of `now`.
    pub(super) fn finish(mut self, now: Option<Nanos>) -> std::result::Result<(), String> {
        let (synced, saved) = (self.store.sync(), now.map_or(Ok(()), |now| self.save(now)));
        match synced.and(saved) {
            Err(error) => Err(format!("the state was not saved whole: {error}")),
            Ok(()) if self.unwritten > 0 => Err(format!(
                "{} events could not be written to the history",
                self.unwritten
            )),
            Ok(()) if self.damaged => {
                Err("the state folder has a damaged file, which is named above".to_owned())
            }
            Ok(()) => Ok(()),
        }
    }

    /// Does one piece of compaction or retention, and returns whether any was due.
    fn tidy(&mut self) -> Result<bool> {
        let StateSettings {
            history_size,
            history_age,
            ..
        } = self.settings;
        let age = history_age.map(|age| age.as_nanos() as Nanos);
        self.cutoff = self
            .cutoff
            .or_else(|| self.store.cutoff(history_size, age, clock::now()));
        let purged = self
            .cutoff
            .map_or(Ok(false), |cutoff| self.store.purge(cutoff))?;
        self.cutoff.take_if(|_| !purged);
        Ok(self.store.compact()? || purged)
    }

    fn back_off(&mut self, error: &StateError) {
        self.retry_at = Instant::now() + SYNC_EVERY;
        if self.log_limit.admit("disk", ()) {
            warn!("{error}. Switching goes on, and the state is tried again each second");
        }
    }

    /// Takes some of the table's changes, and returns how many.
    fn record(&mut self) -> usize {
        let (changes, lost) = self.changes.take_located(EVENTS_AT_ONCE);
        let shared = self.handle.shared();
        let event = |(change, location): &(bridge::Event, Location)| {
            let (address, time, event, vlan, ip) = match *change {
                bridge::Event::Station(of) => (of.address, of.time, of.kind, of.vlan, None),
                bridge::Event::Binding(of) => (of.address, of.time, of.kind?, of.vlan, Some(of.ip)),
                _ => return None,
            };
            let port = shared.ports.get(change.port()?.index());
            Some(Event {
                address,
                time,
                event,
                port: port
                    .and_then(|port| PortName::from(&port.name).ok())
                    .unwrap_or_default(),
                vlan,
                new: false,
                ip,
                remote: location.endpoint,
            })
        };
        let mut events: Vec<Event> = changes.iter().filter_map(event).collect();
        drop(shared);
        let mut unwritten = 0;
        for event in &mut events {
            self.mark_if_new(event);
            unwritten += u64::from(!self.write(*event));
        }
        self.unwritten += unwritten;

        let mut shared = self.handle.shared();
        shared.counts.events += events.len() as u64 - unwritten;
        shared.counts.new_stations += events.iter().filter(|event| event.new).count() as u64;
        shared.counts.lost += lost + unwritten;
        shared.seen += events.len() as u64;
        let excess = (shared.recent.len() + events.len()).saturating_sub(RECENT_EVENTS);
        shared.recent.drain(..excess);
        shared.recent.extend(&events);
        changes.len()
    }

    /// Marks and logs a station that the history has never had.
    fn mark_if_new(&mut self, event: &mut Event) {
        if event.event != ChangeKind::Learned || event.ip.is_some() {
            return;
        }
        let is_known = self.store.knows(event.address);
        event.new = !is_known
            .inspect_err(|error| self.back_off(error))
            .unwrap_or(true);
        if event.new && self.log_limit.admit("new station", event.address) {
            info!(
                label = "new station",
                "{} on {} in VLAN {}", event.address, event.port, event.vlan
            );
        } else if event.new && self.log_limit.admit("more new stations", ()) {
            info!(
                label = "new station",
                "more than the log takes in a minute; `guira history --new` lists them all"
            );
        }
    }

    /// Returns whether the store took the event.
    fn write(&mut self, event: Event) -> bool {
        let is_backing_off = self.store.is_full() && Instant::now() < self.retry_at;
        !is_backing_off
            && self
                .store
                .add(event)
                .inspect_err(|error| self.back_off(error))
                .is_ok()
    }
}
