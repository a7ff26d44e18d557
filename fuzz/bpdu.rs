//! BPDUs, against their parser and a spanning tree.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_protocol::bpdu_seeds()), |input: &[u8]| {
    guira::fuzz_protocol::bpdus(input);
});
