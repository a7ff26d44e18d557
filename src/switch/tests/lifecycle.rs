//! A port's life, with a device that records what is done to it and fails when told to.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};

use super::super::device::*;
use super::*;
use crate::port::Detached;

#[derive(Default)]
struct Script {
    calls: Mutex<Vec<&'static str>>,
    events: Mutex<Option<EventSender>>,
    refuses: AtomicBool,
    fails_to_receive: AtomicBool,
    panics: AtomicBool,
    drops: AtomicU64,
    /// If there is one, opening waits for a message.
    gate: Mutex<Option<mpsc::Receiver<()>>>,
}

impl Script {
    fn record(&self, call: &'static str) {
        self.calls.lock().unwrap().push(call);
    }

    fn calls(&self) -> Vec<&'static str> {
        self.calls.lock().unwrap().clone()
    }

    fn events(&self) -> EventSender {
        self.events.lock().unwrap().clone().unwrap()
    }
}

struct Scripted(Arc<Script>);

/// It has no descriptor, so it is polled.
struct Queue(Arc<Script>);

impl Receive for Queue {
    fn receive<'a>(&'a mut self, _: Nanos, _: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        assert!(!self.0.panics.load(Ordering::Relaxed));
        if self.0.fails_to_receive.load(Ordering::Relaxed) {
            Err(PortError::new("the queue broke"))
        } else {
            Ok(RxStatus::Waiting)
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.0.record("queue dropped");
    }
}

impl Device for Scripted {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        *self.0.events.lock().unwrap() = Some(params.events.clone());
        if self.0.refuses.load(Ordering::Relaxed) {
            return Err(OpenError::new("it refuses"));
        }
        self.0.record("open");
        if let Some(gate) = self.0.gate.lock().unwrap().take() {
            gate.recv().unwrap();
        }
        let senders = (0..params.workers).map(|_| Box::new(Detached) as _);
        Ok(Queues::new(
            vec![Box::new(Queue(self.0.clone()))],
            senders.collect(),
        ))
    }

    fn close(&mut self) {
        self.0.record("close");
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("scripted")
    }

    fn take_drops(&mut self) -> u64 {
        self.0.drops.swap(0, Ordering::Relaxed)
    }
}

const ONE_LIFE: [&str; 3] = ["open", "queue dropped", "close"];

fn scripted(switch: &Handle, name: &str) -> Arc<Script> {
    let script = Arc::<Script>::default();
    assert_eq!(
        switch
            .add_device(name, Scripted(script.clone()))
            .unwrap()
            .added,
        [name]
    );
    script
}

#[test]
fn a_device_is_closed_once_and_after_its_queues_however_its_port_ends() {
    let (switch, []) = start("", []);
    let [removed, stopped] = ["removed", "stopped"].map(|name| scripted(&switch, name));
    switch.remove_port("removed").unwrap();
    assert_eq!(removed.calls(), ONE_LIFE);
    assert_eq!(stopped.calls(), ["open"]);

    let handle = switch.handle().clone();
    drop(switch);
    assert_eq!(stopped.calls(), ONE_LIFE);
    assert_eq!(
        handle.remove_port("stopped").unwrap_err().to_string(),
        "the switch is stopping"
    );
}

#[test]
fn a_start_that_fails_closes_what_it_opened_and_leaves_no_mirror_file() {
    let folder = tempfile::tempdir().unwrap();
    let mirror = folder.path().join("new.pcap");
    let [good, bad] = [(); 2].map(|()| Arc::<Script>::default());
    bad.refuses.store(true, Ordering::Relaxed);
    let builder = Switch::builder(config(&format!("[[mirror]]\nfile = {mirror:?}")));
    let started = builder
        .device("good", Scripted(good.clone()))
        .device("bad", Scripted(bad.clone()))
        .start();
    assert_eq!(started.unwrap_err().to_string(), "it refuses");
    assert_eq!(
        (good.calls(), bad.calls(), mirror.exists()),
        (ONE_LIFE.into(), vec![], false)
    );
}

#[test]
fn new_queues_keep_the_port_s_counters_and_a_refusal_leaves_it_absent_until_a_retry() {
    let (switch, [a]) = start("", ["a"]);
    let script = scripted(&switch, "b");
    let first_events = script.events();
    script.drops.store(3, Ordering::Relaxed);
    script.refuses.store(true, Ordering::Relaxed);
    first_events.send(DeviceEvent::QueuesChanged);
    wait_until("absence", || {
        status(&switch, "b").state == PortCondition::Absent
    });
    assert!(a.send(&frame(1, Mac::BROADCAST)));
    wait_until("the loss", || status(&switch, "b").counters.tx_dropped == 1);

    script.refuses.store(false, Ordering::Relaxed);
    wait_until("the retry", || {
        status(&switch, "b").state == PortCondition::Up
    });
    // The event of the first opening is stale, and is handled before the one that is not.
    first_events.send(DeviceEvent::QueuesChanged);
    script.events().send(DeviceEvent::LinkDown);
    wait_until("the link to go", || {
        status(&switch, "b").state == PortCondition::Down
    });
    assert_eq!(script.calls(), ["open", "queue dropped", "close", "open"]);
    let counters = status(&switch, "b").counters;
    assert_eq!((counters.rx_dropped, counters.tx_dropped), (3, 1));
}

#[test]
fn losing_a_link_forgets_that_port_s_learned_stations_alone() {
    let (switch, [a, b]) = start("", ["a", "b"]);
    assert_passes(&a, &b, &frame(1, station(2)));
    assert_passes(&b, &a, &frame(2, station(1)));
    switch.add_entry(station(3), None, "b").unwrap();
    let mut events = switch.events();
    b.set_up(false);
    let (port, address) = (Arc::<str>::from("b"), station(2));
    let seen = [(); 2].map(|()| events.recv_timeout(PATIENCE).unwrap());
    assert!(
        seen.contains(&Event::LinkDown { port: port.clone() }),
        "{seen:?}"
    );
    assert!(
        seen.contains(&Event::Flushed {
            address,
            vlan: 0,
            port: port.clone()
        }),
        "{seen:?}"
    );
    assert_eq!(entries(&switch), ["1 a", "3 b"]);

    b.set_up(true);
    assert_eq!(events.recv_timeout(PATIENCE), Some(Event::LinkUp { port }));
    assert_passes(&b, &a, &frame(2, station(1)));
}

#[test]
fn a_port_inherits_nothing_from_the_one_that_had_its_index() {
    let (switch, [a, b]) = start("[[port]]\nname = 'b'\nbpdu_guard = true", ["a", "b"]);
    assert_passes(&b, &a, &frame(2, station(1)));
    switch.add_entry(station(3), None, "b").unwrap();
    assert!(b.send(&frame(2, Mac::BPDU)));
    wait_until("the block", || {
        status(&switch, "b").state == PortCondition::Blocked
    });
    switch.remove_port("b").unwrap();
    assert!(!b.send(&frame(2, station(1))));

    let (device, c) = MemoryDevice::pair().unwrap();
    switch.add_device("c", device).unwrap();
    assert_eq!(
        (status(&switch, "c").counters, entries(&switch)),
        (PortCounters::default(), vec![])
    );
    assert_passes(&c, &a, &frame(4, station(1)));
}

#[test]
fn a_change_that_is_stuck_in_a_driver_holds_up_no_reader_and_no_frame() {
    let (switch, [a, b]) = start("", ["a", "b"]);
    let (script, (release, gate)) = (Arc::<Script>::default(), mpsc::channel());
    *script.gate.lock().unwrap() = Some(gate);
    let handle = switch.handle();
    std::thread::scope(|scope| {
        scope.spawn(|| handle.add_device("slow", Scripted(script.clone())).unwrap());
        wait_until("the opening", || script.calls() == ["open"]);
        assert_passes(&a, &b, &frame(1, Mac::BROADCAST));
        assert_eq!(
            (
                handle.summary().flooded,
                handle.ports().len(),
                handle.groups().groups.len()
            ),
            (1, 2, 0)
        );
        assert_eq!(
            handle.flush_entries(FdbFilter::default(), false).unwrap(),
            1
        );
        release.send(()).unwrap();
    });
    assert_eq!(switch.ports().len(), 3);
}

#[test]
fn a_port_s_fault_ends_the_switch_and_is_its_result() {
    let (switch, []) = start("", []);
    let script = scripted(&switch, "a");
    assert!(!switch.wait(Duration::from_millis(20)));
    script.fails_to_receive.store(true, Ordering::Relaxed);
    wait_until("the end", || switch.wait(Duration::from_millis(20)));
    assert_eq!(switch.stop().unwrap_err().to_string(), "the queue broke");
    assert_eq!(script.calls(), ONE_LIFE);
}

#[test]
fn a_device_with_the_wrong_number_of_senders_is_refused() {
    struct Mute;
    impl Device for Mute {
        fn open(&mut self, _: &OpenParams) -> Result<Queues, OpenError> {
            Ok(Queues::new(Vec::new(), Vec::new()))
        }

        fn info(&self) -> DeviceInfo {
            DeviceInfo::new("mute")
        }
    }
    let (switch, []) = start("", []);
    assert!(
        switch
            .add_device("a", Mute)
            .unwrap_err()
            .to_string()
            .contains("0 senders for 2 workers")
    );
    assert!(switch.ports().is_empty());
}

#[test]
fn a_queue_that_panics_ends_the_switch_with_its_devices_closed() {
    let (switch, []) = start("", []);
    let script = scripted(&switch, "a");
    script.panics.store(true, Ordering::Relaxed);
    wait_until("the end", || switch.wait(Duration::from_millis(20)));
    assert_eq!(
        switch.stop().unwrap_err().to_string(),
        "a worker has panicked"
    );
    assert_eq!(script.calls(), ONE_LIFE);
}

#[test]
fn a_supplied_port_outlives_its_section_and_loses_its_settings() {
    let guarded = "[[port]]\nname = 'b'\nbpdu_guard = true";
    let (switch, [a, b]) = start(guarded, ["a", "b"]);
    assert_eq!(switch.reload(config("")).unwrap().to_string(), "changed b");
    assert_passes(&b, &a, &frame(2, Mac::BPDU));
    assert_eq!(
        switch.reload(config(guarded)).unwrap().to_string(),
        "changed b"
    );
    assert_passes(&b, &a, &frame(2, station(1)));
}

#[test]
fn an_event_keeps_its_port_s_name_when_another_takes_the_index() {
    let (switch, [a, b]) = start("", ["a", "b"]);
    let mut events = switch.events();
    assert_passes(&b, &a, &frame(2, station(1)));
    switch.remove_port("b").unwrap();
    scripted(&switch, "c");
    let (address, vlan, port) = (station(2), 0, Arc::<str>::from("b"));
    assert_eq!(
        [(); 2].map(|()| events.recv_timeout(PATIENCE).unwrap()),
        [
            Event::Learned {
                address,
                vlan,
                port: port.clone()
            },
            Event::Flushed {
                address,
                vlan,
                port
            }
        ]
    );
}

#[test]
fn a_start_with_a_missing_interface_makes_no_state_folder() {
    let folder = tempfile::tempdir().unwrap();
    let state = folder.path().join("state");
    let started = Switch::builder(config(""))
        .port("guira-none0")
        .state_folder(&state)
        .start();
    assert!(started.unwrap_err().to_string().contains("guira-none0"));
    assert!(!state.exists());
}
