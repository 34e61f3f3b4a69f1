//! Reads the records of a SequenceFile.

use std::io::{self, BufRead, BufReader, Cursor};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;

use super::codec::Codec;
use super::header::{Compression, Header, SYNC, failed};
use super::writable::{
    Cells, checked_length, damaged, read_array, read_bytes, read_count, read_counted, read_length,
};
use crate::tables::bytes::Reader;
use crate::tables::decoded::{BATCH_BYTES, Batches, Decode, Wanted};

/// With the compression of the file as a whole.
#[derive(Debug)]
pub struct SequenceFile(pub FileCompressionType);

impl Decode for SequenceFile {
    fn compression(&self) -> FileCompressionType {
        self.0
    }

    fn batches(&self, file: Reader, wanted: Wanted) -> Result<Batches> {
        let (mut unread, mut records) = (Some(file), None);
        Ok(Box::new(move || {
            if let Some(file) = unread.take() {
                records = Some(Records::new(file)?);
            }
            records.as_mut().map_or(Ok(None), |records| records.batch(&wanted))
        }))
    }
}

struct Records {
    file: BufReader<Reader>,
    header: Header,
    block: Block,
    /// The latest record's.
    key: Vec<u8>,
    value: Vec<u8>,
    count: u64,
}

/// What is left of a block: its keys' lengths, its keys, its values' lengths and its values.
#[derive(Default)]
struct Block {
    records: usize,
    parts: [Cursor<Vec<u8>>; 4],
}

impl Records {
    fn new(file: Reader) -> Result<Self> {
        let mut file = BufReader::with_capacity(1 << 16, file);
        let (header, block) = (Header::read(&mut file)?, Block::default());
        Ok(Self { file, header, block, key: Vec::new(), value: Vec::new(), count: 0 })
    }

    fn batch(&mut self, wanted: &Wanted) -> Result<Option<RecordBatch>> {
        let mut columns = [&self.header.key, &self.header.value].map(Cells::new);
        let (mut rows, mut size) = (0, 0);
        while rows < wanted.batch_size && size < BATCH_BYTES {
            match self.read_into(&mut columns) {
                Ok(true) => self.count += 1,
                Ok(false) => break,
                Err(error) => return Err(failed(&format!("record {}", self.count + 1), error)),
            }
            (rows, size) = (rows + 1, size + self.key.len() + self.value.len());
        }
        let columns = columns.map(Cells::finish);
        wanted.batch(wanted.columns.iter().map(|&at| Arc::clone(&columns[at])).collect(), rows)
    }

    fn read_into(&mut self, [keys, values]: &mut [Cells; 2]) -> io::Result<bool> {
        let has_record = match self.header.compression {
            Compression::None => self.advance(None)?,
            Compression::Record(codec) => self.advance(Some(codec))?,
            Compression::Block(codec) => self.advance_in_block(codec)?,
        };
        if has_record {
            let Header { key, value, .. } = &self.header;
            let invalid = |part, class| damaged(&format!("its {part} is not a valid {class}"));
            keys.push(&self.key).ok_or_else(|| invalid("key", key.class()))?;
            values.push(&self.value).ok_or_else(|| invalid("value", value.class()))?;
        }
        Ok(has_record)
    }

    fn advance(&mut self, codec: Option<Codec>) -> io::Result<bool> {
        let length = loop {
            if self.file.fill_buf()?.is_empty() {
                return Ok(false);
            }
            match read_array(&mut self.file)? {
                SYNC => self.check_marker()?,
                length => break checked_length(i32::from_be_bytes(length).into())?,
            }
        };
        let key_length = read_length(&mut self.file)?;
        let value_length = length.checked_sub(key_length);
        let value_length = value_length.ok_or_else(|| damaged("it is shorter than its key"))?;
        read_bytes(&mut self.file, key_length, &mut self.key)?;
        read_bytes(&mut self.file, value_length, &mut self.value)?;
        if let Some(codec) = codec {
            self.value = codec.decompress(&self.value)?;
        }
        Ok(true)
    }

    fn advance_in_block(&mut self, codec: Codec) -> io::Result<bool> {
        let miscounted = || damaged("its block does not hold what it says");
        while self.block.records == 0 {
            if self.block.parts.iter().any(|part| part.position() < part.get_ref().len() as u64) {
                return Err(miscounted());
            }
            if self.file.fill_buf()?.is_empty() {
                return Ok(false);
            }
            self.read_block(codec)?;
        }
        self.block.records -= 1;
        let [key_lengths, keys, value_lengths, values] = &mut self.block.parts;
        let cell = |lengths, cells, into| read_bytes(cells, read_count(lengths)?, into);
        cell(key_lengths, keys, &mut self.key).map_err(|_| miscounted())?;
        cell(value_lengths, values, &mut self.value).map_err(|_| miscounted())?;
        Ok(true)
    }

    fn read_block(&mut self, codec: Codec) -> io::Result<()> {
        if read_array(&mut self.file)? != SYNC {
            return Err(damaged("its block has no sync marker"));
        }
        self.check_marker()?;
        self.block.records = read_count(&mut self.file)?;
        for part in &mut self.block.parts {
            *part = Cursor::new(codec.decompress(&read_counted(&mut self.file)?)?);
        }
        Ok(())
    }

    fn check_marker(&mut self) -> io::Result<()> {
        match read_array(&mut self.file)? == self.header.marker {
            true => Ok(()),
            false => Err(damaged("a sync marker is not the header's")),
        }
    }
}
