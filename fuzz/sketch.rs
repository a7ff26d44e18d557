//! A sketch's message, with its cells unpacked and no checksum, against decoding and comparing.
#![no_main]

mod seeds;

use guira::sketch::Sketch;

const HEADER: usize = 48;

fn inputs() -> Vec<Vec<u8>> {
    let unpacked = |message: &[u8]| {
        let cells = zstd::decode_all(&message[HEADER..message.len() - 4]).expect("a sound fixture");
        [&message[..HEADER], &cells].concat()
    };
    vec![
        unpacked(include_bytes!("../tests/formats/sketch-1-wrapped")),
        unpacked(include_bytes!("../tests/formats/sketch-1-tug-of-war")),
    ]
}

libfuzzer_sys::fuzz_target!(init: seeds::write(&inputs()), |input: &[u8]| {
    let _ = Sketch::decode(input);
    let Some((header, cells)) = input.split_at_checked(HEADER) else { return };
    let packed = zstd::bulk::compress(cells, 1).expect("memory");
    let mut message = [&header[..12], &(packed.len() as u32).to_le_bytes(), &header[16..], &packed].concat();
    message.extend(crc32fast::hash(&message).to_le_bytes());
    let Ok(sketch) = Sketch::decode(&message) else { return };
    assert_eq!(Sketch::decode(&sketch.encode()).expect("its own message").encode(), sketch.encode());
    for other in [Sketch::of(sketch.parameters(), [1, 2, 3]).expect("the same parameters"), sketch.clone()] {
        sketch.compare(&other).and(other.compare(&sketch)).expect("the same parameters");
    }
});
