//! What `fuzz/` runs: a scripted peer against each kind of port that reads messages or rings.

mod seeds;

use rustix::net::SocketType;

pub use self::seeds::seeds;
use super::counters::PortCounters;
use super::memif::{Listeners, Memif, MemifSettings};
use super::peer::script::play;
use super::peer::{Address, SocketSettings};
use super::stream::Stream;
use super::vhost::Vhost;

/// The first byte picks vhost-user, a memif server, a memif client or `stream`. The rest is the script.
pub fn run(input: &[u8]) -> PortCounters {
    let (kind, script) = input.split_first().unwrap_or((&0, &[]));
    let socket = SocketSettings {
        address: Address::Path("unused".into()),
        client: kind % 4 == 2,
        group: None,
    };
    let memif = |socket| Memif {
        settings: MemifSettings {
            socket,
            id: 0,
            secret: String::new(),
            queues: 1,
        },
        listeners: Listeners::new(&[]),
    };
    let played = match kind % 4 {
        0 => play(&Vhost(socket), SocketType::STREAM, true, script),
        1 | 2 => play(&memif(socket), SocketType::SEQPACKET, true, script),
        _ => play(&Stream(socket), SocketType::STREAM, false, script),
    };
    played.expect("the peer's socket and memory can be made")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_seed_reaches_the_queues_and_survives_mutation() {
        let mut random = fastrand::Rng::with_seed(1);
        for (number, seed) in seeds().into_iter().enumerate() {
            let counters = run(&seed);
            assert!(
                counters.rx >= 2 && counters.tx >= 2,
                "seed {number}: {counters:?}"
            );
            for _ in 0..300 {
                let mut input = seed.clone();
                for _ in 0..random.usize(1..4) {
                    input[random.usize(1..seed.len())] =
                        [0, 1, 0xff, random.u8(..)][random.usize(..4)];
                }
                run(&input);
            }
        }
    }
}
