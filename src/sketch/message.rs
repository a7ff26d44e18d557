//! A sketch as it is sent and saved. docs/diff.md gives the format.

use zstd::zstd_safe::CParameter;

use super::{Method, Parameters, Sketch, SketchError};

const MAGIC: &[u8] = Sketch::MAGIC.as_bytes();
const VERSION: u32 = 1;
const HEADER: usize = 48;
const CHECKSUM: usize = 4;
const MOST_KEYS: u64 = 1 << 32;
/// The bytes of the longest cell.
const WIDEST: usize = 5;
pub(crate) const LONGEST_MESSAGE: usize = 8 << 20;

/// Entropy-codes bytes that have no repeats but by chance, which only long matches leave alone.
pub(crate) fn pack(bytes: &[u8]) -> Vec<u8> {
    let packed = zstd::bulk::Compressor::new(1).and_then(|mut coder| {
        coder.set_parameter(CParameter::MinMatch(7))?;
        coder.set_parameter(CParameter::HashLog(6))?;
        coder.compress(bytes)
    });
    packed.expect("the settings are constants, and the input is in memory")
}

impl Sketch {
    pub(crate) const MAGIC: &str = "GUIRAskt";

    /// What the cells are spread about.
    fn centre(&self) -> i32 {
        match self.parameters.method {
            Method::Wrapped => (self.keys / u64::from(self.parameters.cells)) as i32,
            Method::TugOfWar => 0,
        }
    }

    /// The message, with its version, parameters and checksum.
    pub fn encode(&self) -> Vec<u8> {
        let (mut plain, centre) = (Vec::with_capacity(self.cells.len()), self.centre());
        for offset in self.cells.iter().map(|cell| cell.wrapping_sub(centre)) {
            let mut zigzag = (offset << 1 ^ offset >> 31) as u32;
            while zigzag >= 0x80 {
                plain.push(zigzag as u8 | 0x80);
                zigzag >>= 7;
            }
            plain.push(zigzag as u8);
        }
        let (
            packed,
            Parameters {
                method,
                cells,
                seed,
            },
        ) = (pack(&plain), self.parameters);
        let short = [VERSION, packed.len() as u32, method as u32, cells].map(u32::to_le_bytes);
        let long = [seed, self.keys, self.digest].map(u64::to_le_bytes);
        let mut message = [MAGIC, short.as_flattened(), long.as_flattened(), &packed].concat();
        message.extend(crc32fast::hash(&message).to_le_bytes());
        message
    }

    /// Reads what [`Sketch::encode`] wrote, in this version or an earlier one.
    pub fn decode(message: &[u8]) -> Result<Sketch, SketchError> {
        if message.len() > LONGEST_MESSAGE {
            return Err(SketchError::Oversized);
        } else if !message.starts_with(MAGIC) && !MAGIC.starts_with(message) {
            return Err(SketchError::Foreign);
        }
        let short = |at: usize| {
            message
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .copied()
                .map(u32::from_le_bytes)
                .ok_or(SketchError::Cut(message.len()))
        };
        let long = |at| Ok(u64::from(short(at)?) | u64::from(short(at + 4)?) << 32);
        let end = match (short(8)?, short(12)? as usize) {
            (version, _) if version > VERSION => return Err(SketchError::Newer(version)),
            (_, LONGEST_MESSAGE..) => return Err(SketchError::Oversized),
            (_, len) => HEADER + len,
        };
        if short(end)? != crc32fast::hash(&message[..end]) || message.len() != end + CHECKSUM {
            return Err(SketchError::Damaged);
        }
        let method = *[Method::Wrapped, Method::TugOfWar]
            .get(short(16)? as usize)
            .ok_or(SketchError::Damaged)?;
        let mut sketch = Sketch::of(
            Parameters {
                method,
                cells: short(20)?,
                seed: long(24)?,
            },
            [],
        )?;
        (sketch.keys, sketch.digest) = (long(32)?, long(40)?);
        sketch
            .unpack(&message[HEADER..end])
            .ok_or(SketchError::Damaged)?;
        Ok(sketch)
    }

    fn unpack(&mut self, packed: &[u8]) -> Option<()> {
        let (plain, centre) = (
            zstd::bulk::decompress(packed, WIDEST * self.cells.len()).ok()?,
            self.centre(),
        );
        let mut numbers = plain.split_inclusive(|byte| *byte < 0x80);
        for cell in &mut self.cells {
            let zigzag = numbers
                .next()?
                .iter()
                .rev()
                .fold(0u32, |number, byte| number << 7 | u32::from(byte & 0x7f));
            *cell = centre.wrapping_add((zigzag >> 1) as i32 ^ -((zigzag & 1) as i32));
        }
        let weight: u64 = self
            .cells
            .iter()
            .map(|cell| u64::from(cell.unsigned_abs()))
            .sum();
        let adds_up =
            weight == self.keys || weight < self.keys && self.parameters.method == Method::TugOfWar;
        (adds_up && self.keys < MOST_KEYS && numbers.next().is_none()).then_some(())
    }
}
