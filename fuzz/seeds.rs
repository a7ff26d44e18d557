//! The inputs that a target starts from.

/// Puts the seeds in the corpus, which is the last argument.
pub fn write(seeds: &[Vec<u8>]) {
    let corpus = std::path::PathBuf::from(std::env::args_os().next_back().unwrap_or_default());
    if corpus.is_dir() {
        for (number, seed) in seeds.iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed)
                .expect("the corpus is writable");
        }
    }
}
