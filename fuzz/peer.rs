//! A peer's messages and rings, against the vhost-user, memif and `stream` ports.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_peer::seeds()), |input: &[u8]| {
    guira::fuzz_peer::run(input);
});
