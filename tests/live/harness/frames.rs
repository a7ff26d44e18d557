//! Frames made without the product's code.

pub type Mac = [u8; 6];
pub type Frame = Vec<u8>;

pub const BROADCAST: Mac = [0xff; 6];
pub const CUSTOMER_TAG: u16 = 0x8100;
pub const SERVICE_TAG: u16 = 0x88a8;
/// An EtherType set aside for experiments, which no host answers.
const EXPERIMENT: [u8; 2] = [0x88, 0xb5];

pub fn station(number: u32) -> Mac {
    let [a, b, c, d] = number.to_be_bytes();
    [2, 0, a, b, c, d]
}

pub fn text(mac: Mac) -> String {
    mac.map(|octet| format!("{octet:02x}")).join(":")
}

/// Bytes that differ with the seed, so that any mix-up of buffers shows.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A frame of `len` bytes that carries its serial number, as far as that fits.
pub fn frame(from: Mac, to: Mac, serial: u32, len: usize) -> Frame {
    let body = noise(serial.into(), len);
    let mut frame = [&to[..], &from, &EXPERIMENT, &serial.to_be_bytes(), &body].concat();
    frame.truncate(len);
    frame
}

pub fn numbered(from: Mac, to: Mac, count: u32) -> Vec<Frame> {
    (0..count).map(|n| frame(from, to, n, 60)).collect()
}

/// `frame` with one more tag, outermost.
pub fn tagged(frame: &[u8], kind: u16, control: u16) -> Frame {
    let (addresses, rest) = frame.split_at(12);
    [addresses, &kind.to_be_bytes(), &control.to_be_bytes(), rest].concat()
}

/// The ones' complement sum of the Internet checksum: 0xffff over bytes whose checksum is right.
pub fn sum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0));
    let mut total: u64 = bytes.chunks(2).map(word).sum();
    while total > 0xffff {
        total = (total >> 16) + (total & 0xffff);
    }
    total as u16
}
