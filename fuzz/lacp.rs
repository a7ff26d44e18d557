//! LACPDUs and markers, against their parser and a bond.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_protocol::lacpdu_seeds()), |input: &[u8]| {
    guira::fuzz_protocol::lacpdus(input);
});
