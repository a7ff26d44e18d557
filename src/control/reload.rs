//! Taking up a new configuration: all of it or none, and without disturbing ports that stay.
//!
//! Whatever can fail is done first, and undone by being dropped. A port is known by its interface.

use std::collections::HashSet;
use std::sync::Arc;

use tracing::{error, info};

use super::mirrors::Prepared;
use super::ports::{Port, State};
use super::protocol::Reloaded;
use super::switch::attachments;
use super::{Result, Switch, refused};
use crate::bridge::{Edit, Kinds, PortSettings, Rules, Selector, Settings, StaticEntry};
use crate::config::Config;
use crate::frame::PortId;
use crate::port::live::{Attachment, Opened};

/// Reads the configuration as it was read at the start.
pub(crate) type Loader = Box<dyn Fn() -> std::result::Result<Config, String> + Send>;

/// A port of the new configuration.
struct Wanted {
    id: PortId,
    name: String,
    attachment: Attachment,
    /// For a port that is new, or has another driver.
    opened: Option<Opened>,
}

/// The first key that differs among those which give the shared memory its shape.
fn fixed_key_changed(old: &Settings, new: &Settings) -> Option<&'static str> {
    let ((a, b), (c, d)) = ((&old.table, &new.table), (&old.multicast, &new.multicast));
    let keys = [
        ("table.slots", a.slots == b.slots),
        ("table.ways", a.ways == b.ways),
        ("table.max_load", a.max_load == b.max_load),
        ("table.queue_size", a.queue_size == b.queue_size),
        ("table.policy", a.policy == b.policy),
        ("table.eviction", a.eviction == b.eviction),
        ("table.seed", a.seed == b.seed),
        ("multicast.mask_bits", c.mask_bits == d.mask_bits),
        ("multicast.hash", c.hash == d.hash),
        ("multicast.max_groups", c.max_groups == d.max_groups),
    ];
    keys.into_iter().find(|(_, same)| !same).map(|(key, _)| key)
}

/// Gives each configured port the place it has, or a free one.
fn match_ports(state: &State, config: &Config) -> Result<Vec<Wanted>> {
    let mut free =
        (0..PortId::LIMIT).filter(|place| state.ports.get(*place).is_none_or(Option::is_none));
    let mut wanted = Vec::new();
    for ((_, attachment), name) in attachments(config, |_| true)?
        .into_iter()
        .zip(config.port_names())
    {
        let has_it = |port: &Option<Port>| {
            port.as_ref()
                .and_then(|port| port.attachment.as_ref())
                .is_some_and(|own| own.interface == attachment.interface)
        };
        let place = state.ports.iter().position(has_it).or_else(|| free.next());
        let place = place.ok_or_else(|| {
            refused(format!(
                "the old and new ports together are over {}; remove the old ones first",
                PortId::LIMIT
            ))
        })?;
        wanted.push(Wanted {
            id: PortId(place as u16),
            name,
            attachment,
            opened: None,
        });
    }
    Ok(wanted)
}

/// `new`, with its ports in their places beside those of `guira port add`. Also gives the ports
/// that are to go.
fn merge(state: &State, mut new: Settings, wanted: &[Wanted]) -> Result<(Settings, Vec<PortId>)> {
    let (mut ports, mut leaving) = (state.settings.ports.clone(), Vec::new());
    for (id, port) in (0..).map(PortId).zip(&state.ports) {
        let Some(port) = port
            .as_ref()
            .filter(|_| wanted.iter().all(|wanted| wanted.id != id))
        else {
            continue;
        };
        if port.configured {
            ports[id.index()] = PortSettings::vacant();
            leaving.push(id);
        } else if wanted.iter().any(|wanted| wanted.name == port.name) {
            return Err(refused(format!(
                "a port named {0:?} was added by hand; rename the configured one, or run `guira port del {0}`",
                port.name
            )));
        }
    }
    for (wanted, settings) in wanted.iter().zip(new.ports) {
        ports.resize(
            ports.len().max(wanted.id.index() + 1),
            PortSettings::vacant(),
        );
        ports[wanted.id.index()] = settings;
    }
    new.ports = ports;
    new.statics
        .iter_mut()
        .for_each(|entry| entry.port = wanted[entry.port.index()].id);
    new.mirrors
        .iter_mut()
        .for_each(|mirror| mirror.renumber(|port| Some(wanted[port.index()].id)));
    Ok((new, leaving))
}

/// Those of `these` that are not among `those`.
fn statics_only_in(these: &Settings, those: &Settings) -> Vec<StaticEntry> {
    let those: HashSet<_> = those.statics.iter().collect();
    these
        .statics
        .iter()
        .filter(|entry| !those.contains(entry))
        .copied()
        .collect()
}

impl Switch {
    /// Logs the outcome, as well as returning it.
    pub(crate) fn reload(&self) -> Result<Reloaded> {
        let result = self.try_reload(&mut self.state()).map_err(|error| {
            refused(format!(
                "{error}\nThe switch goes on with the configuration it had."
            ))
        });
        match &result {
            Ok(reloaded) => info!(label = "reloaded", "{reloaded}"),
            Err(error) => error!(label = "not reloaded", "{error}"),
        }
        result
    }

    fn try_reload(&self, state: &mut State) -> Result<Reloaded> {
        let loader = state
            .loader
            .as_ref()
            .filter(|_| !state.closed)
            .ok_or_else(|| refused("the switch is stopping"))?;
        let config = loader().map_err(refused)?;
        if config.ports.is_empty() {
            return Err(refused(
                "the configuration has no ports; is the file only half written?",
            ));
        }
        if let Some(key) = fixed_key_changed(&state.settings, &config.bridge)
            .or((state.state_settings != config.state).then_some("[state]"))
        {
            return Err(refused(format!(
                "{key} cannot change while the switch runs; change it back, or restart"
            )));
        }
        let mut wanted = match_ports(state, &config)?;
        let (settings, leaving) = merge(state, config.bridge, &wanted)?;
        let rules = Arc::new(Rules::new(&settings).map_err(refused)?);
        let arriving = statics_only_in(&settings, &state.settings).len();
        if self.fdb.table().len() + arriving > settings.table.capacity() {
            return Err(refused(format!(
                "the table has no room for {arriving} more static entries; flush some entries first"
            )));
        }
        let files = Prepared::new(&settings.mirrors, &state.mirror_files, self.crew.len())?;
        self.open_ports(state, &settings, &mut wanted)?;
        self.commit(state, (settings, rules, files), wanted, &leaving)
    }

    fn open_ports(&self, state: &mut State, settings: &Settings, wanted: &mut [Wanted]) -> Result {
        let attachment_of =
            |state: &State, id: PortId| state.ports.get(id.index())?.as_ref()?.attachment.clone();
        let reserved = wanted
            .iter()
            .map(|port| state.opener.reserve(&port.attachment));
        let _reserved: Vec<_> = reserved
            .collect::<std::result::Result<_, _>>()
            .map_err(refused)?;
        // An interface must be let go before another driver can have it, so those come last. If
        // one then fails, the link watcher opens them again as they were.
        for reopening in [false, true] {
            for port in wanted.iter_mut() {
                let [was, is] =
                    [&state.settings, settings].map(|all| all.ports.get(port.id.index()));
                let moves_vni = was
                    .zip(is)
                    .is_some_and(|(was, is)| was.overlay && was.vlans != is.vlans);
                match attachment_of(state, port.id) {
                    Some(had) if reopening && (had != port.attachment || moves_vni) => {
                        self.unplug(state, port.id)
                    }
                    None if !reopening => {}
                    _ => continue,
                }
                port.opened = Some(
                    state
                        .opener
                        .open(&port.attachment, port.id)
                        .map_err(refused)?,
                );
            }
        }
        Ok(())
    }

    fn commit(
        &self,
        state: &mut State,
        (settings, rules, mut files): (Settings, Arc<Rules>, Prepared),
        mut wanted: Vec<Wanted>,
        leaving: &[PortId],
    ) -> Result<Reloaded> {
        let mut reloaded = Reloaded::default();
        for id in leaving {
            reloaded.removed.push(state.port(*id).name.clone());
            self.unplug(state, *id);
        }
        let old = std::mem::replace(&mut state.settings, settings);
        state.ports.resize_with(state.settings.ports.len(), || None);
        for Wanted {
            id,
            name,
            attachment,
            opened,
        } in &mut wanted
        {
            match &state.ports[id.index()] {
                None => reloaded.added.push(name.clone()),
                Some(port)
                    if port.name != *name
                        || opened.is_some()
                        || old.ports[id.index()] != state.settings.ports[id.index()] =>
                {
                    reloaded.changed.push(name.clone())
                }
                Some(_) => {}
            }
            let port = state.ports[id.index()].get_or_insert_with(|| Port::new(String::new()));
            (port.name, port.attachment, port.configured) =
                (name.clone(), Some(attachment.clone()), true);
            if let Some(opened) = opened {
                self.set_sinks(*id, opened.senders.drain(..).map(Some));
            }
        }

        self.tell_history(state);
        self.fdb.overlays.follow(&state.settings);
        if old.ageing != state.settings.ageing {
            self.edit(state, Edit::Ageing(state.settings.ageing))?;
        }
        for (worker, handover) in files.handovers.drain(..).enumerate() {
            self.crew.visit(
                worker,
                (rules.clone(), handover),
                |worker, (rules, handover)| {
                    worker.forwarder().swap_rules(rules);
                    handover.make(worker);
                },
            );
        }
        files.replace(&mut state.mirror_files);
        for id in leaving {
            self.clear_away(state, *id)?;
        }
        self.update_tables(state, &old, &mut reloaded.warnings)?;
        for Wanted { id, opened, .. } in wanted {
            reloaded.warnings.extend(
                opened
                    .into_iter()
                    .flat_map(|opened| self.start_receiving(state, id, opened)),
            );
        }
        Ok(reloaded)
    }

    /// Removes what was learned under rules that no longer hold, and changes the static entries.
    fn update_tables(&self, state: &State, old: &Settings, warnings: &mut Vec<String>) -> Result {
        let new = &state.settings;
        for (id, (was, is)) in (0..).map(PortId).zip(old.ports.iter().zip(&new.ports)) {
            let binding = |port: &PortSettings| (port.learning, port.sticky, port.locked);
            if was.vlans != is.vlans
                || binding(was) != binding(is)
                || old.switches(id) && !new.switches(id)
            {
                self.edit(
                    state,
                    Edit::Flush(Selector {
                        port: Some(id),
                        vlan: None,
                        kinds: Kinds::AllButStatic,
                    }),
                )?;
                self.fdb.groups.forget(|vlan, port| {
                    port == id && !(new.switches(id) && is.vlans.carries(vlan))
                });
            }
            if was.bpdu_guard && !is.bpdu_guard || was.storm_limit != is.storm_limit {
                self.fdb.guards.reopen(id);
            }
        }
        if old.multicast != new.multicast {
            self.fdb.groups.forget(|_, _| !new.multicast.snooping);
        }
        let staying: HashSet<_> = new
            .statics
            .iter()
            .map(|entry| (entry.vlan, entry.address))
            .collect();
        for entry in old
            .statics
            .iter()
            .filter(|entry| !staying.contains(&(entry.vlan, entry.address)))
        {
            self.edit(state, Edit::Remove(entry.vlan, entry.address))?;
        }
        for entry in statics_only_in(new, old) {
            // There was room a moment ago, but new stations may have taken it since.
            if let Err(error) = self.edit(state, Edit::Add(entry)) {
                warnings.push(format!(
                    "the static entry {} was not added: {error}",
                    entry.address
                ));
            }
        }
        Ok(())
    }
}
