//! Text as `TextInputFormat` and `KeyValueTextInputFormat` read it. Nothing in it is guessed.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Builder, RecordBatch, StringBuilder};
use datafusion::common::Result;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;

use super::codec::Codec;
use super::header::failed;
use super::writable::{MOST_BYTES, damaged};
use crate::tables::bytes::Reader;
use crate::tables::decoded::{BATCH_BYTES, Batches, Decode, Wanted};

#[derive(Debug)]
pub struct TextFile {
    /// Whether a key is what stands before a line's first tab, rather than the line's offset.
    has_keys: bool,
    compression: FileCompressionType,
    codec: Option<Codec>,
}

impl TextFile {
    /// As in Hadoop, its `name` tells the codecs that have no magic number.
    pub fn new(name: &str, has_keys: bool, compression: FileCompressionType) -> Self {
        let codec = name.rsplit_once('.').and_then(|(_, extension)| Codec::named(extension));
        Self { has_keys, compression, codec: codec.filter(|_| !compression.is_compressed()) }
    }
}

impl Decode for TextFile {
    fn compression(&self) -> FileCompressionType {
        self.compression
    }

    fn batches(&self, file: Reader, wanted: Wanted) -> Result<Batches> {
        let (has_keys, codec) = (self.has_keys, self.codec);
        let (mut unread, mut lines) = (Some(file), None);
        Ok(Box::new(move || {
            if let Some(file) = unread.take() {
                lines = Some(Lines::new(file, codec)?);
            }
            lines.as_mut().map_or(Ok(None), |lines| lines.batch(has_keys, &wanted))
        }))
    }
}

struct Lines {
    file: BufReader<Box<dyn Read + Send>>,
    line: Vec<u8>,
    /// Of the next line.
    offset: i64,
    count: u64,
}

impl Lines {
    fn new(file: Reader, codec: Option<Codec>) -> io::Result<Self> {
        let file = match codec {
            Some(codec) => codec.reader(BufReader::new(file))?,
            None => file,
        };
        Ok(Self {
            file: BufReader::with_capacity(1 << 16, file),
            line: Vec::new(),
            offset: 0,
            count: 0,
        })
    }

    fn batch(&mut self, has_keys: bool, wanted: &Wanted) -> Result<Option<RecordBatch>> {
        let (mut keys, mut values) = (StringBuilder::new(), StringBuilder::new());
        let (mut offsets, start, mut rows) = (Int64Builder::new(), self.offset, 0);
        while rows < wanted.batch_size && self.offset - start < BATCH_BYTES as i64 {
            let (offset, number) = (self.offset, self.count + 1);
            let line = self.next().map_err(|error| failed(&format!("line {number}"), error))?;
            let Some(line) = line else { break };
            if has_keys {
                let (key, value) = line.split_once('\t').unwrap_or((line, ""));
                keys.append_value(key);
                values.append_value(value);
            } else {
                offsets.append_value(offset);
                values.append_value(line);
            }
            rows += 1;
        }
        let keys: ArrayRef =
            if has_keys { Arc::new(keys.finish()) } else { Arc::new(offsets.finish()) };
        let columns = [keys, Arc::new(values.finish())];
        wanted.batch(wanted.columns.iter().map(|&at| Arc::clone(&columns[at])).collect(), rows)
    }

    /// A line ends with LF, CR or both.
    fn next(&mut self) -> io::Result<Option<&str>> {
        self.line.clear();
        let ending = loop {
            let buffered = self.file.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffered);
            let (length, ending) = (end.unwrap_or(buffered.len()), end.map(|at| buffered[at]));
            self.line.extend_from_slice(&buffered[..length]);
            self.consume(length + usize::from(ending.is_some()));
            if self.line.len() > MOST_BYTES {
                return Err(damaged("it is longer than 1 GiB"));
            }
            if ending.is_some() || length == 0 {
                break ending;
            }
        };
        if ending == Some(b'\r') && self.file.fill_buf()?.starts_with(b"\n") {
            self.consume(1);
        }
        if ending.is_none() && self.line.is_empty() {
            return Ok(None);
        }
        self.count += 1;
        let line = str::from_utf8(&self.line).map_err(|_| damaged("it is not UTF-8"))?;
        Ok(Some(line.strip_prefix('\u{feff}').filter(|_| self.count == 1).unwrap_or(line)))
    }

    fn consume(&mut self, bytes: usize) {
        self.file.consume(bytes);
        self.offset += bytes as i64;
    }
}
