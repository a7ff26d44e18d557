//! A configuration file and `--set` arguments, against the loader and the printer.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_config::seeds()), |input: &[u8]| {
    guira::fuzz_config::run(input);
});
