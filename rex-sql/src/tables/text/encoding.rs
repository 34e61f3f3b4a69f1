//! Which characters a file's bytes stand for.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// What a byte-order mark or the NULs of UTF-16 say. Other files are UTF-8 until a byte is not.
pub fn marked(start: &[u8]) -> Option<&'static Encoding> {
    let pairs = &start.as_chunks::<2>().0[..start.len().min(512) / 2];
    let is_mostly = |is_ascii: fn(&[u8; 2]) -> bool| {
        2 * pairs.iter().filter(|pair| is_ascii(pair)).count() > pairs.len()
    };
    Encoding::for_bom(start).map(|(encoding, _)| encoding).or_else(|| {
        let little = is_mostly(|pair| matches!(pair, [1..=0x7F, 0])).then_some(UTF_16LE);
        little.or(is_mostly(|pair| matches!(pair, [0, 1..=0x7F])).then_some(UTF_16BE))
    })
}

/// Any bytes decode as Windows-1252. This tells whether a line that did so is likely to be in it.
pub fn looks_western(line: &str) -> bool {
    if line.is_ascii() {
        return true;
    }
    let (bytes, ..) = encoding_rs::WINDOWS_1252.encode(line);
    let has_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    // Other scripts have whole words of such bytes, and these five are no characters.
    let has_run = bytes.windows(4).any(|run| run.iter().all(|&byte| byte > 0xA0));
    !has_utf8 && !has_run && !bytes.iter().any(|byte| b"\x81\x8D\x8F\x90\x9D".contains(byte))
}
