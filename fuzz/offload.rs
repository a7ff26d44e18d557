//! Offload headers and the frames behind them, against segmentation, recognition and merging.
#![no_main]

mod seeds;

libfuzzer_sys::fuzz_target!(init: seeds::write(&guira::fuzz_offload::seeds()), |input: &[u8]| {
    guira::fuzz_offload::run(input);
});
