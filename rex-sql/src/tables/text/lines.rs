//! The decoded lines of a file. They may end in LF, CRLF or CR.

use std::io::Read;
use std::ops::Range;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use encoding_rs::{Decoder, DecoderResult, Encoding};

use super::encoding::looks_western;
use crate::tables::bytes::Reader;

pub const MAX_ROW_BYTES: usize = 64 << 20;
const CHUNK_BYTES: u64 = 1 << 16;

pub struct Lines {
    source: Reader,
    decoder: Decoder,
    /// Whether Windows-1252 is only a guess, which each line must bear out.
    is_doubtful: bool,
    chunk: Vec<u8>,
    text: String,
    /// The present line, and where the next begins.
    line: Range<usize>,
    next: usize,
    has_ended: bool,
    /// Whether `text` ends at a byte that is not in the encoding.
    pub is_malformed: bool,
    pub has_bare_returns: bool,
    pub number: u64,
}

impl Lines {
    pub fn new(source: Reader, encoding: &'static Encoding, is_doubtful: bool) -> Self {
        Self {
            source,
            decoder: encoding.new_decoder_with_bom_removal(),
            is_doubtful,
            chunk: Vec::new(),
            text: String::new(),
            line: 0..0,
            next: 0,
            has_ended: false,
            is_malformed: false,
            has_bare_returns: false,
            number: 0,
        }
    }

    pub fn of_text(text: &str) -> Self {
        let empty = Self::new(Box::new(std::io::empty()), encoding_rs::UTF_8, false);
        Self { text: text.to_owned(), has_ended: true, ..empty }
    }

    pub fn current(&self) -> &str {
        &self.text[self.line.clone()]
    }

    pub fn ending(&self) -> &str {
        &self.text[self.line.end..self.next]
    }

    /// Goes to the next line, and tells whether there is one.
    pub fn advance(&mut self) -> Result<bool> {
        let mut searched = 0;
        let (length, ending) = loop {
            let rest = &self.text.as_bytes()[self.next..];
            let found = memchr::memchr2(b'\n', b'\r', &rest[searched..]).map(|at| searched + at);
            let is_complete = self.has_ended || self.is_malformed;
            match found.map(|at| (at, &rest[at..])) {
                Some((at, [b'\r', b'\n', ..])) => break (at, 2),
                // Its LF may be in the next chunk.
                Some((at, [b'\r'])) if !is_complete => searched = at,
                Some((at, ending)) => {
                    self.has_bare_returns |= ending[0] == b'\r';
                    break (at, 1);
                }
                None if self.is_malformed => return Err(self.undecodable(self.number + 1)),
                None if self.has_ended && rest.is_empty() => return Ok(false),
                None if self.has_ended => break (rest.len(), 0),
                None => searched = rest.len(),
            }
            if searched > MAX_ROW_BYTES {
                return exec_err!("line {} is longer than 64 MiB", self.number + 1);
            }
            self.refill()?;
        };
        self.line = self.next..self.next + length;
        self.next += length + ending;
        self.number += 1;
        if self.is_doubtful && !looks_western(self.current()) {
            return exec_err!(
                "the file is not UTF-8, and line {} does not look like Windows-1252; save it as \
                 UTF-8, or give the option encoding, such as encoding=windows-1251",
                self.number
            );
        }
        Ok(true)
    }

    fn refill(&mut self) -> Result<()> {
        self.text.drain(..std::mem::take(&mut self.next));
        self.line = 0..0;
        self.chunk.clear();
        let read = self.source.by_ref().take(CHUNK_BYTES).read_to_end(&mut self.chunk);
        let read = read.map_err(|error| {
            exec_datafusion_err!("it cannot be read after line {}: {error}", self.number)
        })?;
        self.has_ended = read == 0;
        let room = self.decoder.max_utf8_buffer_length_without_replacement(read);
        self.text.reserve(room.unwrap_or_default());
        let (outcome, _) = self.decoder.decode_to_string_without_replacement(
            &self.chunk,
            &mut self.text,
            self.has_ended,
        );
        self.is_malformed = outcome != DecoderResult::InputEmpty;
        Ok(())
    }

    fn undecodable(&self, line: u64) -> DataFusionError {
        let name = self.decoder.encoding().name();
        exec_datafusion_err!("line {line} is not {name} text; give the option encoding")
    }
}
