//! A peer's messages and rings, against the vhost-user, memif and `stream` ports.
#![no_main]

/// Puts the seeds in the corpus, which is the last argument.
fn write_seeds() {
    let corpus = std::path::PathBuf::from(std::env::args_os().next_back().unwrap_or_default());
    if corpus.is_dir() {
        for (number, seed) in guira::fuzzing::seeds().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed)
                .expect("the corpus is writable");
        }
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    guira::fuzzing::run(input);
});
