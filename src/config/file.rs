//! Reading a configuration file into text, however an editor saved it.
//!
//! A legacy code page is never guessed: its bytes become U+FFFD, and their offsets are kept so
//! that they can be refused wherever they would matter.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use super::error::{ConfigError, printable};

const MAX_MIB: usize = 16;
const MAX_BYTES: usize = MAX_MIB << 20;

#[derive(Default)]
pub(super) struct Text {
    /// The path, safe to print.
    pub(super) name: String,
    /// The decoded text, without a byte-order mark.
    pub(super) content: String,
    /// Ascending offsets in `content` of the replacements for bytes that did not decode.
    pub(super) undecoded: Vec<usize>,
}

pub(super) fn read(path: &Path) -> Result<Text, ConfigError> {
    let name = printable(&path.to_string_lossy());
    let refuse = |message: String| ConfigError::Unreadable {
        file: name.clone(),
        message,
    };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| refuse(explain(&error)))?;
    if let Some(kind) = foreign_kind(&bytes) {
        return Err(refuse(format!(
            "this is {kind}, not a configuration; give a TOML file"
        )));
    }
    if bytes.len() > MAX_BYTES {
        return Err(refuse(format!(
            "this is over {MAX_MIB} MiB, too large for a configuration; check the path"
        )));
    }
    Ok(Text::decode(name, &bytes))
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::NotFound => "no such file; check the path".to_owned(),
        ErrorKind::IsADirectory => "this is a directory; give a TOML file".to_owned(),
        _ => format!("cannot be read: {error}; check the path and its permissions"),
    }
}

/// Names the files that are most likely to be given by mistake.
fn foreign_kind(bytes: &[u8]) -> Option<&'static str> {
    match bytes {
        [0xa1, 0xb2, 0xc3, 0xd4, ..]
        | [0xd4, 0xc3, 0xb2, 0xa1, ..]
        | [0xa1, 0xb2, 0x3c, 0x4d, ..]
        | [0x4d, 0x3c, 0xb2, 0xa1, ..]
        | [0xa1, 0xb2, 0xcd, 0x34, ..]
        | [0x34, 0xcd, 0xb2, 0xa1, ..]
        | [0x0a, 0x0d, 0x0d, 0x0a, ..] => Some("a packet capture"),
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => Some("a compressed file"),
        _ => None,
    }
}

/// Whether `bytes` are UTF-16 with no mark. TOML is largely ASCII, which there pairs with a zero.
fn looks_like_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> bool {
    let (pairs, _) = bytes.as_chunks();
    let ascii = |pair: &&[u8; 2]| (1..0x80).contains(&unit(**pair));
    pairs.iter().filter(ascii).count() * 8 > pairs.len()
}

impl Text {
    pub(super) fn decode(name: String, bytes: &[u8]) -> Text {
        let mut text = Text {
            name,
            ..Text::default()
        };
        let (little, big) = (u16::from_le_bytes, u16::from_be_bytes);
        match bytes {
            [0xef, 0xbb, 0xbf, rest @ ..] => text.decode_utf8(rest),
            [0xff, 0xfe, rest @ ..] => text.decode_utf16(rest, little),
            [0xfe, 0xff, rest @ ..] => text.decode_utf16(rest, big),
            _ if looks_like_utf16(bytes, little) => text.decode_utf16(bytes, little),
            _ if looks_like_utf16(bytes, big) => text.decode_utf16(bytes, big),
            _ => text.decode_utf8(bytes),
        }
        text
    }

    fn decode_utf8(&mut self, bytes: &[u8]) {
        for chunk in bytes.utf8_chunks() {
            self.content.push_str(chunk.valid());
            for _ in chunk.invalid() {
                self.push_undecoded();
            }
        }
    }

    fn decode_utf16(&mut self, bytes: &[u8], unit: fn([u8; 2]) -> u16) {
        let (pairs, odd_byte) = bytes.as_chunks();
        for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
            match decoded {
                Ok(character) => self.content.push(character),
                Err(_) => self.push_undecoded(),
            }
        }
        if !odd_byte.is_empty() {
            self.push_undecoded();
        }
    }

    fn push_undecoded(&mut self) {
        self.undecoded.push(self.content.len());
        self.content.push(char::REPLACEMENT_CHARACTER);
    }
}
