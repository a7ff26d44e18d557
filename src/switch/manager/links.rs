//! Acting on what devices report: links that go down and come up, and queues that must be made again.

use super::state::{DeviceReport, Manager};
use crate::bridge::{Edit, Kinds};
use crate::frame::PortId;
use crate::port::DeviceEvent;
use crate::switch::port::{Port, PortCondition};
use crate::switch::shared::Snapshot;

impl Manager {
    pub(in crate::switch) fn on_device_events(&mut self, events: &[DeviceReport]) {
        let snapshot = self.shared.snapshot();
        let mut events = events.iter().copied().peekable();
        while let Some(DeviceReport { id, serial, event }) = events.next() {
            let Some(mut port) = snapshot
                .port(id)
                .filter(|port| port.serial == serial && !self.is_closed)
            else {
                continue;
            };
            let name = snapshot.name(id);
            match (event, port.condition) {
                (DeviceEvent::LinkDown, PortCondition::Up) => {
                    self.on_link_down(id);
                    if events
                        .next_if_eq(&DeviceReport {
                            id,
                            serial,
                            event: DeviceEvent::LinkUp,
                        })
                        .is_some()
                    {
                        self.log.port(format!("{name}: was down for a moment"));
                        self.on_link_up(id, &port);
                    } else {
                        self.log.port(format!("{name}: down"));
                        port.condition = PortCondition::Down;
                    }
                }
                (DeviceEvent::LinkUp, PortCondition::Down) => {
                    self.log.port(format!("{name}: up"));
                    port.condition = PortCondition::Up;
                    self.on_link_up(id, &port);
                }
                (DeviceEvent::QueuesChanged, condition) => {
                    if condition != PortCondition::Absent {
                        self.log.port(format!(
                            "{name}: its interface has gone or changed; it will be taken up again"
                        ));
                        self.close(id, &mut port);
                        self.on_link_down(id);
                    }
                    drop(port);
                    self.reopen_if_absent(&snapshot, id);
                }
                (DeviceEvent::LinkDown | DeviceEvent::LinkUp, _) => {}
            }
        }
    }

    /// Tries the ports that failed to open and will not say when to. Returns whether any is left.
    pub(in crate::switch) fn retry_absent_ports(&mut self) -> bool {
        let snapshot = self.shared.snapshot();
        let needs_retry = |id: &PortId| {
            snapshot.port(*id).is_some_and(|port| {
                port.last_error
                    .as_ref()
                    .is_some_and(|error| !error.will_signal)
            })
        };
        let mut ids: Vec<_> = snapshot
            .layout
            .entries()
            .map(|(id, _)| id)
            .filter(needs_retry)
            .collect();
        ids.retain(|id| {
            self.reopen_if_absent(&snapshot, *id);
            needs_retry(id)
        });
        !ids.is_empty()
    }

    pub(super) fn reopen_if_absent(&mut self, snapshot: &Snapshot, id: PortId) {
        let port = snapshot
            .port(id)
            .filter(|port| port.condition == PortCondition::Absent && !self.is_closed);
        let (Some(mut port), Some(entry)) = (port, snapshot.layout.port(id)) else {
            return;
        };
        let (serial, opened) = self.open((id, entry), &snapshot.layout.settings, &mut *port.device);
        port.serial = serial;
        match opened {
            Ok(mut queues) => {
                port.attach_senders(&self.shared.workers, &mut queues);
                self.start_receiving((id, &mut port), entry, queues);
                if port.condition == PortCondition::Up {
                    self.shared.bridge.events.link_changed(id, true);
                }
            }
            Err(error) => {
                let last = port.last_error.as_ref().map(ToString::to_string);
                if !error.will_signal && last != Some(error.to_string()) {
                    self.log.warning(error.to_string());
                    // The thread that retries may be asleep with no timeout.
                    self.inbox.waker.wake();
                }
                port.last_error = Some(error);
            }
        }
    }

    /// Forgets the port's stations and groups. The workers free the table's slots in their own time.
    fn on_link_down(&self, id: PortId) {
        let shared = &self.shared;
        // The protocols come first, since traffic waits for them.
        shared.protocols.set_link(id, None);
        shared.edit_infallibly(Edit::FlushPort(id, Kinds::Ageing));
        shared.retain_memberships(move |member| member.port != id);
        shared.bridge.ports.reset_storm_control(id);
        shared.bridge.events.link_changed(id, false);
    }

    fn on_link_up(&self, id: PortId, port: &Port) {
        self.shared.protocols.set_link(id, port.link());
        self.shared.bridge.events.link_changed(id, true);
    }
}
