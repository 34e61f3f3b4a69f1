//! Writes a SequenceFile.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::write::BatchSerializer;

use super::codec::{self, Codec};
use super::header::{Compression, Header, SYNC};
use super::writable::{MOST_BYTES, Writable, write_count, write_counted};

/// Hadoop can split a file among its mappers only at markers.
const BYTES_BETWEEN_MARKERS: usize = 100 << 10;
const BLOCK_BYTES: usize = 1 << 20;

const OPTIONS: [&str; 4] = ["compression", "compression_type", "key_class", "value_class"];

pub struct SequenceWriter(Header);

impl SequenceWriter {
    pub fn new(schema: &Schema, options: &HashMap<String, String>) -> Result<Self> {
        if let Some(option) = options.keys().find(|option| !OPTIONS.contains(&option.as_str())) {
            let known = OPTIONS.join(", ");
            return plan_err!("a SequenceFile has no option {option}; the options are {known}");
        }
        let [key, value] = &schema.fields()[..] else {
            let count = schema.fields().len();
            return plan_err!("a SequenceFile takes two columns, a key and a value, not {count}");
        };
        let [codec, unit, key_class, value_class] =
            OPTIONS.map(|option| options.get(option).map(String::as_str));
        let random = |half: u8| u128::from(RandomState::new().hash_one(half));
        Ok(Self(Header {
            key: writable(key, key_class)?,
            value: writable(value, value_class)?,
            compression: compression(codec, unit)?,
            marker: (random(0) << 64 | random(1)).to_be_bytes(),
        }))
    }

    fn write_marker(&self, out: &mut Vec<u8>) {
        out.extend(SYNC);
        out.extend(self.0.marker);
    }

    fn write_records(&self, pairs: &Pairs, codec: Option<Codec>, out: &mut Vec<u8>) -> Result<()> {
        let (mut key, mut value, mut marked) = (Vec::new(), Vec::new(), out.len());
        for row in 0..pairs.rows {
            key.clear();
            value.clear();
            pairs.write(row, &mut key, &mut value)?;
            if let Some(codec) = codec {
                value = codec.compress(&value)?;
            }
            if row == 0 || out.len() - marked >= BYTES_BETWEEN_MARKERS {
                self.write_marker(out);
                marked = out.len();
            }
            out.extend(((key.len() + value.len()) as u32).to_be_bytes());
            out.extend((key.len() as u32).to_be_bytes());
            out.extend(&key);
            out.extend(&value);
        }
        Ok(())
    }

    fn write_blocks(&self, pairs: &Pairs, codec: Codec, out: &mut Vec<u8>) -> Result<()> {
        let mut row = 0;
        while row < pairs.rows {
            let (first, mut parts) = (row, <[Vec<u8>; 4]>::default());
            let [key_lengths, keys, value_lengths, values] = &mut parts;
            while row < pairs.rows && keys.len() + values.len() < BLOCK_BYTES {
                let [key_length, value_length] = pairs.write(row, keys, values)?;
                write_count(key_length, key_lengths);
                write_count(value_length, value_lengths);
                row += 1;
            }
            self.write_marker(out);
            write_count(row - first, out);
            for part in &parts {
                write_counted(&codec.compress(part)?, out);
            }
        }
        Ok(())
    }
}

impl BatchSerializer for SequenceWriter {
    fn serialize(&self, batch: RecordBatch, is_first: bool) -> Result<Bytes> {
        let (pairs, mut out) = (Pairs::new(&self.0, &batch)?, Vec::new());
        if is_first {
            self.0.write(&mut out);
        }
        match self.0.compression {
            Compression::None => self.write_records(&pairs, None, &mut out)?,
            Compression::Record(codec) => self.write_records(&pairs, Some(codec), &mut out)?,
            Compression::Block(codec) => self.write_blocks(&pairs, codec, &mut out)?,
        }
        Ok(out.into())
    }
}

/// A batch in the types of its Writables.
struct Pairs<'a> {
    header: &'a Header,
    keys: ArrayRef,
    values: ArrayRef,
    rows: usize,
}

impl<'a> Pairs<'a> {
    fn new(header: &'a Header, batch: &RecordBatch) -> Result<Self> {
        let column = |at: usize, writable: &Writable| {
            let strict = CastOptions { safe: false, ..CastOptions::default() };
            let column = cast_with_options(batch.column(at), &writable.data_type(), &strict)?;
            if column.null_count() > 0 {
                let name = batch.schema_ref().field(at).name();
                return exec_err!("{name} has a NULL, which a SequenceFile cannot hold");
            }
            Ok(column)
        };
        let (keys, values) = (column(0, &header.key)?, column(1, &header.value)?);
        Ok(Self { header, keys, values, rows: batch.num_rows() })
    }

    /// Gives the two lengths.
    fn write(&self, row: usize, keys: &mut Vec<u8>, values: &mut Vec<u8>) -> Result<[usize; 2]> {
        let before = [keys.len(), values.len()];
        self.header.key.write(&self.keys, row, keys);
        self.header.value.write(&self.values, row, values);
        if keys.len() + values.len() > MOST_BYTES {
            return exec_err!("a record of a SequenceFile can be at most 1 GiB");
        }
        Ok([keys.len() - before[0], values.len() - before[1]])
    }
}

/// With a `class`, the column holds the bytes that such a Writable writes.
fn writable(column: &Field, class: Option<&str>) -> Result<Writable> {
    let (name, data_type) = (column.name(), column.data_type());
    match (Writable::holding(data_type), class.map(Writable::named)) {
        (None, _) => {
            plan_err!("no Writable holds {name}, a {data_type}; cast it to text, a number or bytes")
        }
        (Some(Writable::Bytes), Some(other @ Writable::Other(_))) => Ok(other),
        (Some(own), Some(named)) if own != named => {
            let (class, wanted) = (named.class(), named.data_type());
            plan_err!("to be written as {class}, {name} must be {wanted}, not {data_type}")
        }
        (Some(own), _) => Ok(own),
    }
}

fn compression(codec: Option<&str>, unit: Option<&str>) -> Result<Compression> {
    let unknown =
        |name| plan_datafusion_err!("there is no codec {name}; there are {}", codec::NAMES);
    let codec = codec.map(|name| Codec::named(name).ok_or_else(|| unknown(name))).transpose()?;
    match (codec, unit.map(str::to_lowercase).as_deref()) {
        (None, None) => Ok(Compression::None),
        (Some(codec), None | Some("block")) => Ok(Compression::Block(codec)),
        (Some(codec), Some("record")) => Ok(Compression::Record(codec)),
        (None, Some(_)) => plan_err!("the option compression_type needs the option compression"),
        (_, Some(other)) => {
            plan_err!("the option compression_type is block or record, not {other}")
        }
    }
}
