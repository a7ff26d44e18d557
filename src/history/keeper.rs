//! The thread that keeps a switch's state folder. Workers reach it only through the journal.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::disk::{Disk, Folder};
use super::event::{Event, PortName};
use super::memory::Memory;
use super::store::{Shape, Store};
use super::{Result, StateError, snapshot};
use crate::bridge::{Change, ChangeKind, Fdb, Journal, Restored, Saved, Standing};
use crate::config::{Config, StateSettings};
use crate::frame::{Nanos, PortId, VtepId};
use crate::sys::{clock, process};
use crate::telemetry::HistoryCounts;

pub(super) const HISTORY: &str = "history";
const SYNC_EVERY: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(20);
const EVENTS_AT_ONCE: usize = 8192;
const RECENT_EVENTS: usize = 8192;
/// In each period, so many new stations are logged, and a fault once.
const LOG_PERIOD: Duration = Duration::from_secs(60);
const MOST_LOGGED: u32 = 10;

/// Dropping it saves nothing; see [`StateStore::finish`].
pub(crate) struct StateStore {
    pub(crate) memory: Arc<Memory>,
    quit: Arc<AtomicBool>,
    thread: Option<JoinHandle<Work>>,
}

struct Work {
    _lock: File,
    folder: Folder,
    store: Store,
    settings: StateSettings,
    fdb: Arc<Fdb>,
    journal: Arc<Journal>,
    memory: Arc<Memory>,
    /// Of a purge that is under way.
    cutoff: Option<Nanos>,
    /// Events that the disk had no room for.
    unwritten: u64,
    /// After a fault, the disk is left alone until then.
    resting_until: Instant,
    period: LogPeriod,
    damaged: bool,
}

/// What has been logged lately.
struct LogPeriod {
    start: Instant,
    new_stations: u32,
    complained: bool,
}

impl LogPeriod {
    fn new() -> LogPeriod {
        LogPeriod {
            start: Instant::now(),
            new_stations: 0,
            complained: false,
        }
    }
}

fn lock(folder: &Path) -> Result<File> {
    let path = folder.join("lock");
    let file = File::options()
        .append(true)
        .create(true)
        .open(&path)
        .map_err(StateError::io(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StateError::InUse(folder.to_owned())),
        Err(TryLockError::Error(error)) => Err(StateError::Io { path, error }),
    }
}

impl StateStore {
    /// Restores the table and starts recording, before any worker runs. A replay gives the time of
    /// its first frame, and then loses no event. The thread keeps off `cores`.
    pub(crate) fn start(
        path: &Path,
        fdb: &Arc<Fdb>,
        config: &Config,
        replay_start: Option<Nanos>,
        cores: &[usize],
    ) -> Result<StateStore> {
        process::allow_many_files();
        let (folder, _lock) = (Folder::make(path)?, lock(path)?);
        let (stations, mut damage) = snapshot::read(&folder)?;
        let store = Store::open(
            Box::new(Folder::make(&path.join(HISTORY))?),
            Shape::default(),
            config.state.memory as usize,
        )?;
        if let Some(error) = &mut damage {
            folder.set_aside(snapshot::NAME, error)?;
            error!("{error}");
        }
        let (memory, quit) = (Arc::<Memory>::default(), Arc::<AtomicBool>::default());
        memory.follow(
            config.port_names(),
            config.ports.iter().map(|port| port.vxlan()),
            &config.bridge,
        );
        let journal = fdb
            .journal
            .get_or_init(|| Arc::new(Journal::new(replay_start.is_some())))
            .clone();
        let now = Instant::now();
        let mut work = Work {
            _lock,
            folder,
            store,
            settings: config.state,
            fdb: fdb.clone(),
            journal,
            memory: memory.clone(),
            cutoff: None,
            unwritten: 0,
            resting_until: now,
            period: LogPeriod::new(),
            damaged: damage.is_some(),
        };
        work.restore(stations, config, replay_start.unwrap_or_else(clock::now));
        let (flag, cores) = (quit.clone(), cores.to_vec());
        let keep = move || {
            process::keep_off(&cores);
            work.run(&flag, replay_start.is_none());
            work
        };
        let thread = thread::Builder::new()
            .name("history".to_owned())
            .spawn(keep)
            .map_err(StateError::io(path))?;
        Ok(StateStore {
            memory,
            quit,
            thread: Some(thread),
        })
    }

    fn stop(&mut self) -> Option<Work> {
        self.quit.store(true, Ordering::Release);
        let thread = self.thread.take()?;
        thread.thread().unpark();
        Some(
            thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        )
    }

    /// Once the workers have ended. The table is saved if their clock has a time. The error says what
    /// is not as it should be.
    pub(crate) fn finish(
        mut self,
        now: Option<Nanos>,
    ) -> (HistoryCounts, std::result::Result<(), String>) {
        let mut work = self.stop().expect("only this and `drop` stop the thread");
        let (synced, saved) = (work.store.sync(), now.map_or(Ok(()), |now| work.save(now)));
        let fault = match synced.and(saved) {
            Err(error) => Some(format!("the state was not saved whole: {error}")),
            Ok(()) if work.unwritten > 0 => Some(format!(
                "{} events could not be written to the history",
                work.unwritten
            )),
            Ok(()) => work
                .damaged
                .then(|| "the state folder has a damaged file, which is named above".to_owned()),
        };
        (self.memory.counts(), fault.map_or(Ok(()), Err))
    }
}

impl Drop for StateStore {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Work {
    fn restore(&mut self, ports: Vec<(String, Vec<Saved>)>, config: &Config, now: Nanos) {
        let (names, mut restored, mut refused) = (config.port_names(), 0, 0);
        let endpoints = self.memory.shared().endpoints.clone();
        let find = |place: &str| {
            let (name, endpoint) = place
                .split_once('/')
                .map_or((place, None), |(name, endpoint)| (name, Some(endpoint)));
            let port = names.iter().position(|known| known == name)?;
            let remote = endpoint.map_or(Some(VtepId::NONE), |endpoint| {
                endpoints[port].number(endpoint.parse().ok()?)
            })?;
            Some((PortId(port as u16), remote))
        };
        for (place, stations) in ports {
            let place = find(&place);
            for saved in stations
                .into_iter()
                .filter(|saved| saved.standing != Standing::Given)
            {
                match place.map_or(Restored::Refused, |(port, remote)| {
                    self.fdb.restore(
                        Saved {
                            port,
                            remote,
                            ..saved
                        },
                        &config.bridge,
                        now,
                    )
                }) {
                    Restored::Yes => restored += 1,
                    Restored::Needless => {}
                    Restored::Refused => refused += 1,
                }
            }
            // Those that have aged are events, and nobody else empties the journal yet.
            self.record();
        }
        self.memory.shared().counts.restored = restored;
        if refused > 0 {
            warn!(
                "{refused} saved stations were not restored, since their port is gone, or it or the table no longer takes them"
            );
        }
    }

    fn save(&self, now: Nanos) -> Result {
        let stations = self.fdb.save(now);
        let (names, endpoints, configured) = {
            let shared = self.memory.shared();
            (
                shared.names.clone(),
                shared.endpoints.clone(),
                shared.configured.clone(),
            )
        };
        let stations = stations.map(|station| match station.standing {
            Standing::Static if configured.contains(&(station.vlan, station.address)) => Saved {
                standing: Standing::Given,
                ..station
            },
            _ => station,
        });
        snapshot::write(&self.folder, stations.collect(), |port, remote| {
            let name = names.get(port.index()).cloned().unwrap_or_default();
            let endpoint = endpoints
                .get(port.index())
                .and_then(|known| known.address(remote));
            endpoint.map_or_else(|| name.clone(), |endpoint| format!("{name}/{endpoint}"))
        })
    }

    fn run(&mut self, quit: &AtomicBool, live: bool) {
        let (mut synced, mut saved) = (Instant::now(), Instant::now());
        loop {
            let (last, recorded) = (quit.load(Ordering::Acquire), self.record());
            let mut busy = false;
            if self.resting_until <= Instant::now() {
                let mut upkeep = || {
                    self.store.write()?;
                    if synced.elapsed() >= SYNC_EVERY {
                        synced = Instant::now();
                        self.store.sync()?;
                    }
                    if live && saved.elapsed() >= self.settings.save_interval {
                        saved = Instant::now();
                        self.save(clock::now())?;
                    }
                    self.tidy()
                };
                busy = upkeep().unwrap_or_else(|error| self.complain(&error));
            }
            for error in self.store.take_damage() {
                self.damaged = true;
                error!("{error}");
            }
            match (recorded > 0, busy) {
                // A replay leaves its folder tidy; a live switch stops promptly.
                (false, false) if last => return,
                (false, true) if last && live => return,
                (false, false) => thread::park_timeout(PAUSE),
                _ => {}
            }
        }
    }

    /// Does one piece of compaction or retention, if any is due.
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

    fn complain(&mut self, error: &StateError) -> bool {
        self.resting_until = Instant::now() + SYNC_EVERY;
        if !std::mem::replace(&mut self.period.complained, true) {
            warn!("{error}. Switching goes on, and the state is tried again each second");
        }
        false
    }

    /// Takes some changes from the journal, and says how many.
    fn record(&mut self) -> usize {
        if self.period.start.elapsed() > LOG_PERIOD {
            self.period = LogPeriod::new();
        }
        let changes: Vec<Change> = (0..EVENTS_AT_ONCE)
            .map_while(|_| self.journal.take())
            .collect();
        let shared = self.memory.shared();
        let event = |change: &Change| {
            let port = shared
                .names
                .get(change.port.index())
                .and_then(|name| PortName::from(name).ok())
                .unwrap_or_default();
            Event {
                address: change.address,
                time: change.time,
                event: change.kind,
                port,
                vlan: change.vlan,
                new: false,
            }
        };
        let mut events: Vec<Event> = changes.iter().map(event).collect();
        drop(shared);
        let unwritten = self.unwritten;
        events.iter_mut().for_each(|event| self.keep(event));

        let mut shared = self.memory.shared();
        shared.counts.events += events.len() as u64 - (self.unwritten - unwritten);
        shared.counts.new_stations += events.iter().filter(|event| event.new).count() as u64;
        shared.counts.lost = self.journal.lost() + self.unwritten;
        shared.seen += events.len() as u64;
        let excess = (shared.recent.len() + events.len()).saturating_sub(RECENT_EVENTS);
        shared.recent.drain(..excess);
        shared.recent.extend(&events);
        events.len()
    }

    fn keep(&mut self, event: &mut Event) {
        if event.event == ChangeKind::Learned {
            event.new = !self
                .store
                .knows(event.address)
                .unwrap_or_else(|error| !self.complain(&error));
        }
        if event.new && self.period.new_stations <= MOST_LOGGED {
            self.period.new_stations += 1;
            match self.period.new_stations {
                ..=MOST_LOGGED => info!(
                    label = "new station",
                    "{} on {} in VLAN {}", event.address, event.port, event.vlan
                ),
                _ => info!(
                    label = "new station",
                    "more than the log takes in a minute; `guira history --new` lists them all"
                ),
            }
        }
        let resting = self.store.is_full() && Instant::now() < self.resting_until;
        if resting
            || self
                .store
                .add(*event)
                .map_err(|error| self.complain(&error))
                .is_err()
        {
            self.unwritten += 1;
        }
    }
}
