//! Encodes and decodes a sketch as it is sent and saved. docs/diff.md gives the format.

use zstd::zstd_safe::CParameter;

use super::{Method, Parameters, Sketch, SketchError};

const MAGIC: &[u8] = Sketch::MAGIC.as_bytes();
const VERSION: u32 = 1;
const HEADER_LEN: usize = 48;
const CHECKSUM_LEN: usize = 4;
const MAX_KEYS: u64 = 1 << 32;
/// The most bytes that one cell takes as a variable-length integer.
const MAX_CELL_LEN: usize = 5;
pub(crate) const LONGEST_MESSAGE: usize = 8 << 20;

/// Entropy-codes `bytes`. Their repeats are only by chance, so short matches are turned off.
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

    /// Returns the expected value of a cell, which is subtracted to keep the encoded numbers small.
    fn centre(&self) -> i32 {
        match self.parameters.method {
            Method::Wrapped => (self.keys / u64::from(self.parameters.cells)) as i32,
            Method::TugOfWar => 0,
        }
    }

    /// Returns the sketch as a message, with its version, parameters and checksum.
    pub fn encode(&self) -> Vec<u8> {
        let mut plain = Vec::with_capacity(self.cells.len());
        let centre = self.centre();
        for offset in self.cells.iter().map(|cell| cell.wrapping_sub(centre)) {
            let mut zigzag = (offset << 1 ^ offset >> 31) as u32;
            while zigzag >= 0x80 {
                plain.push(zigzag as u8 | 0x80);
                zigzag >>= 7;
            }
            plain.push(zigzag as u8);
        }
        let packed = pack(&plain);
        let Parameters {
            method,
            cells,
            seed,
        } = self.parameters;
        let words32 = [VERSION, packed.len() as u32, method as u32, cells].map(u32::to_le_bytes);
        let words64 = [seed, self.keys, self.digest].map(u64::to_le_bytes);
        let mut message = [
            MAGIC,
            words32.as_flattened(),
            words64.as_flattened(),
            &packed,
        ]
        .concat();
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
        let u32_at = |at: usize| {
            message
                .get(at..)
                .and_then(<[u8]>::first_chunk)
                .copied()
                .map(u32::from_le_bytes)
                .ok_or(SketchError::Cut(message.len()))
        };
        let u64_at = |at| Ok(u64::from(u32_at(at)?) | u64::from(u32_at(at + 4)?) << 32);
        let end = match (u32_at(8)?, u32_at(12)? as usize) {
            (version, _) if version > VERSION => return Err(SketchError::Newer(version)),
            (_, LONGEST_MESSAGE..) => return Err(SketchError::Oversized),
            (_, len) => HEADER_LEN + len,
        };
        if u32_at(end)? != crc32fast::hash(&message[..end]) || message.len() != end + CHECKSUM_LEN {
            return Err(SketchError::Damaged);
        }
        let method = *[Method::Wrapped, Method::TugOfWar]
            .get(u32_at(16)? as usize)
            .ok_or(SketchError::Damaged)?;
        let mut sketch = Sketch::of(
            Parameters {
                method,
                cells: u32_at(20)?,
                seed: u64_at(24)?,
            },
            [],
        )?;
        sketch.keys = u64_at(32)?;
        sketch.digest = u64_at(40)?;
        sketch
            .unpack(&message[HEADER_LEN..end])
            .ok_or(SketchError::Damaged)?;
        Ok(sketch)
    }

    /// Fills the cells from `packed`. Returns `None` unless they agree with the count of keys.
    fn unpack(&mut self, packed: &[u8]) -> Option<()> {
        let plain = zstd::bulk::decompress(packed, MAX_CELL_LEN * self.cells.len()).ok()?;
        let centre = self.centre();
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
        (adds_up && self.keys < MAX_KEYS && numbers.next().is_none()).then_some(())
    }
}
