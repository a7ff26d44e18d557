//! VXLAN datagrams, against a port's receiver.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_vxlan::seeds()), |input: &[u8]| {
    guira::fuzz_vxlan::run(input);
});
