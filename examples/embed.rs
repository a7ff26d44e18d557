//! Builds a switch from the library, passes frames through it and checks them. It needs no root.
//!
//! ```sh
//! cargo run --example embed
//! ```

use std::error::Error;
use std::time::Duration;

use guira::Mac;
use guira::switch::device::MemoryDevice;
use guira::switch::{Config, FdbFilter, Switch};

const CONFIG: &str = r#"
[table]
slots = 4096

[[port]]
name = "desk"
access = 10

[[port]]
name = "uplink"
trunk = [10, 20]
"#;

const TIMEOUT: Duration = Duration::from_secs(10);
const UNTAGGED: &[u8] = &[];
const VLAN_10: &[u8] = &[0x81, 0x00, 0, 10];

fn frame(from: Mac, to: Mac, tag: &[u8]) -> Vec<u8> {
    [&to.octets(), &from.octets(), tag, &[0x88, 0xb5], b"hello"].concat()
}

fn main() -> Result<(), Box<dyn Error>> {
    // A [[port]] that is given no device opens the interface of that name, as `guira run` would.
    let (desk_device, desk) = MemoryDevice::pair()?;
    let (uplink_device, uplink) = MemoryDevice::pair()?;
    let switch = Switch::builder(Config::from_toml(CONFIG)?)
        .device("desk", desk_device)
        .device("uplink", uplink_device)
        .start()?;
    let mut events = switch.events();

    // A broadcast from the access port leaves the trunk with a tag, and the answer comes back without.
    let (laptop, router): (Mac, Mac) = ("02:00:00:00:00:01".parse()?, "02:00:00:00:00:02".parse()?);
    assert!(desk.send(&frame(laptop, Mac::BROADCAST, UNTAGGED)));
    assert_eq!(
        uplink.recv_timeout(TIMEOUT),
        Some(frame(laptop, Mac::BROADCAST, VLAN_10))
    );
    assert!(uplink.send(&frame(router, laptop, VLAN_10)));
    assert_eq!(
        desk.recv_timeout(TIMEOUT),
        Some(frame(router, laptop, UNTAGGED))
    );
    for _ in 0..2 {
        println!(
            "event: {:?}",
            events.recv_timeout(TIMEOUT).ok_or("no event came")?
        );
    }

    switch.add_entry("02:00:00:00:00:03".parse()?, Some(20), "uplink")?;
    let entries = switch.entries(FdbFilter::default())?;
    for entry in &entries {
        println!(
            "entry: {} in VLAN {} on {}",
            entry.address, entry.vlan, entry.port
        );
    }
    assert_eq!(entries.len(), 3);

    let summary = switch.stop()?;
    println!(
        "{} frames: {} forwarded, {} flooded",
        summary.frames, summary.forwarded, summary.flooded
    );
    assert_eq!((summary.forwarded, summary.flooded), (1, 1));
    Ok(())
}
