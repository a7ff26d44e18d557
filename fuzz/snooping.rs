//! IGMP, MLD, ARP and neighbour discovery, against their parsers and a bridge.
#![no_main]

mod seeds;

use std::cell::RefCell;

use guira::fuzz_snooping::Target;

thread_local! {
    static TARGET: RefCell<Target> = RefCell::default();
}

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_snooping::seeds()), |input: &[u8]| {
    TARGET.with_borrow_mut(|target| target.run(input));
});
