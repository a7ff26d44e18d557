use fastrand::Rng;

use super::*;

const METHODS: [Method; 2] = [Method::Wrapped, Method::TugOfWar];

fn sketch(method: Method, cells: u32, seed: u64, keys: std::ops::Range<u64>) -> Sketch {
    Sketch::of(
        Parameters {
            method,
            cells,
            seed,
        },
        keys,
    )
    .unwrap()
}

#[test]
fn a_thousand_differences_in_100_000_are_found_within_5_percent_from_16_kb() {
    for only_a in [500, 900, 1000] {
        let error = |seed| {
            let [a, b] = [0..100_000, only_a..101_000 - only_a]
                .map(|keys| sketch(Method::Wrapped, Parameters::default().cells, seed, keys));
            let message = b.encode();
            assert!(message.len() <= 16_000);
            let found = a.compare(&Sketch::decode(&message).unwrap()).unwrap();
            (found.only_a.abs_diff(only_a) + found.only_b.abs_diff(1000 - only_a)) as f64 / 1000.0
        };
        let mean = (0..100).map(error).sum::<f64>() / 100.0;
        assert!(mean < 0.05, "{mean}");
    }
}

#[test]
fn sets_with_little_or_nothing_in_common_are_judged_as_well() {
    for (method, (a, b)) in METHODS.into_iter().flat_map(|method| {
        [(50_000, 50_000), (100_000, 100_000), (90_000, 20_000)].map(|alone| (method, alone))
    }) {
        let found = sketch(method, 1 << 14, 1, 0..100_000)
            .compare(&sketch(method, 1 << 14, 1, a..100_000 + b))
            .unwrap();
        assert!(
            found.only_a.abs_diff(a) + found.only_b.abs_diff(b) < (a + b) / 20,
            "{method}: {found:?}"
        );
    }
}

#[test]
fn only_equal_sets_give_zero_whatever_their_past() {
    for (method, seed) in METHODS
        .into_iter()
        .flat_map(|method| (0..200).map(move |seed| (method, seed)))
    {
        // In so few cells, two differences often cancel.
        let (plain, mut changed) = (
            sketch(method, 16, seed, 100..500),
            sketch(method, 16, seed, 0..400),
        );
        (0..100).for_each(|key| changed.remove(key));
        (400..500).rev().for_each(|key| changed.insert(key));
        assert_eq!(
            plain.compare(&changed),
            Ok(Difference {
                only_a: 0,
                only_b: 0
            })
        );
        changed.remove(100);
        changed.insert(0);
        assert!(plain.compare(&changed).unwrap().only_a > 0);
    }
}

#[test]
fn the_residue_is_what_the_papers_protocol_leaves() {
    for seed in 0..20 {
        let (a, b) = (
            sketch(Method::Wrapped, 256, seed, 0..2000),
            sketch(Method::Wrapped, 256, seed, 300..2200),
        );
        let mut cells = b.cells.clone();
        for key in 0..2000 {
            let cell = &mut cells[cell_of(hash(key, seed), 256)];
            *cell -= i32::from(*cell > 0);
        }
        assert_eq!(b.residue(&a), cells.iter().sum::<i32>() as u64);
    }
}

#[test]
fn a_message_is_read_back_and_no_cut_or_change_of_it_is() {
    for (method, keys) in METHODS
        .into_iter()
        .flat_map(|method| [0, 30, 300_000].map(|keys| (method, keys)))
    {
        let original = sketch(method, 20, 7, 0..keys);
        let message = original.encode();
        assert_eq!(Sketch::decode(&message), Ok(original));
        for at in 0..message.len() {
            assert_eq!(Sketch::decode(&message[..at]), Err(SketchError::Cut(at)));
            let mut changed = message.clone();
            changed[at] ^= 4;
            assert!(Sketch::decode(&changed).is_err());
        }
    }
}

#[test]
fn nonsense_under_a_right_checksum_causes_no_panic() {
    let (mut random, mut read) = (Rng::with_seed(1), 0);
    for round in 0..5000 {
        let sound = sketch(METHODS[round % 2], 20, 7, 0..100);
        let mut message = sound.encode();
        let end = message.len() - 4;
        message[random.usize(16..end)] = random.u8(..);
        let sum = crc32fast::hash(&message[..end]);
        message[end..].copy_from_slice(&sum.to_le_bytes());
        read += usize::from(
            Sketch::decode(&message)
                .and_then(|odd| odd.compare(&odd).and(sound.compare(&odd)))
                .is_ok(),
        );
    }
    assert!((100..4000).contains(&read), "{read}");
}
