//! pcap and pcapng, plain and compressed, against the reader alone, which is far quicker than a replay.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_capture::seeds()), |input: &[u8]| {
    guira::fuzz_capture::run(input);
});
