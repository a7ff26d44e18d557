//! Requests on the control socket, against a running switch.
#![no_main]

mod seeds;

use std::cell::RefCell;

use guira::fuzz_control::Target;

thread_local! {
    static TARGET: RefCell<Target> = RefCell::default();
}

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_control::seeds()), |input: &[u8]| {
    TARGET.with_borrow_mut(|target| target.run(input));
});
