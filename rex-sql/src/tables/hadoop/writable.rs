//! Writables as bytes, and as Arrow's columns.

use std::io::{self, Read};
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryBuilder, BooleanBuilder, Float32Builder, Float64Builder,
    Int32Builder, Int64Builder, NullArray, StringBuilder,
};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type, Int32Type, Int64Type};

const PACKAGE: &str = "org.apache.hadoop.io.";

#[derive(Clone, Debug, PartialEq)]
pub enum Writable {
    Text,
    Int,
    Long,
    Float,
    Double,
    Boolean,
    Bytes,
    Null,
    /// By its class. A column holds the bytes that it writes.
    Other(String),
}

impl Writable {
    pub fn named(class: &str) -> Self {
        use Writable::*;
        let mut known = [Text, Int, Long, Float, Double, Boolean, Bytes, Null].into_iter();
        known.find(|known| known.class() == class).unwrap_or_else(|| Other(class.to_owned()))
    }

    /// The one that a column is written as.
    pub fn holding(column: &DataType) -> Option<Self> {
        use DataType::*;
        Some(match column {
            Utf8 | LargeUtf8 | Utf8View => Self::Text,
            Int8 | Int16 | Int32 | UInt8 | UInt16 => Self::Int,
            Int64 | UInt32 | UInt64 => Self::Long,
            Float16 | Float32 => Self::Float,
            Boolean => Self::Boolean,
            Binary | LargeBinary | BinaryView => Self::Bytes,
            Null => Self::Null,
            Dictionary(_, values) => Self::holding(values)?,
            _ => column.is_numeric().then_some(Self::Double)?,
        })
    }

    pub fn class(&self) -> String {
        match self {
            Self::Other(class) => class.clone(),
            Self::Text => format!("{PACKAGE}Text"),
            known => format!("{PACKAGE}{known:?}Writable"),
        }
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Text => DataType::Utf8,
            Self::Int => DataType::Int32,
            Self::Long => DataType::Int64,
            Self::Float => DataType::Float32,
            Self::Double => DataType::Float64,
            Self::Boolean => DataType::Boolean,
            Self::Bytes | Self::Other(_) => DataType::Binary,
            Self::Null => DataType::Null,
        }
    }

    /// `column` is of its [`Self::data_type`].
    pub fn write(&self, column: &dyn Array, row: usize, out: &mut Vec<u8>) {
        match self {
            Self::Text => write_counted(column.as_string::<i32>().value(row).as_bytes(), out),
            Self::Int => out.extend(column.as_primitive::<Int32Type>().value(row).to_be_bytes()),
            Self::Long => out.extend(column.as_primitive::<Int64Type>().value(row).to_be_bytes()),
            Self::Float => {
                out.extend(column.as_primitive::<Float32Type>().value(row).to_be_bytes())
            }
            Self::Double => {
                out.extend(column.as_primitive::<Float64Type>().value(row).to_be_bytes());
            }
            Self::Boolean => out.push(column.as_boolean().value(row).into()),
            Self::Bytes => {
                let bytes = column.as_binary::<i32>().value(row);
                out.extend((bytes.len() as u32).to_be_bytes());
                out.extend(bytes);
            }
            Self::Null => {}
            Self::Other(_) => out.extend(column.as_binary::<i32>().value(row)),
        }
    }
}

/// A column that is being read.
pub enum Cells {
    Text(StringBuilder),
    Int(Int32Builder),
    Long(Int64Builder),
    Float(Float32Builder),
    Double(Float64Builder),
    Boolean(BooleanBuilder),
    Bytes(BinaryBuilder),
    Null(usize),
    Other(BinaryBuilder),
}

impl Cells {
    pub fn new(writable: &Writable) -> Self {
        match writable {
            Writable::Text => Self::Text(StringBuilder::new()),
            Writable::Int => Self::Int(Int32Builder::new()),
            Writable::Long => Self::Long(Int64Builder::new()),
            Writable::Float => Self::Float(Float32Builder::new()),
            Writable::Double => Self::Double(Float64Builder::new()),
            Writable::Boolean => Self::Boolean(BooleanBuilder::new()),
            Writable::Bytes => Self::Bytes(BinaryBuilder::new()),
            Writable::Null => Self::Null(0),
            Writable::Other(_) => Self::Other(BinaryBuilder::new()),
        }
    }

    /// Gives nothing if `cell` is not exactly one value. Text must be UTF-8.
    pub fn push(&mut self, mut cell: &[u8]) -> Option<()> {
        match self {
            Self::Text(column) => {
                read_count(&mut cell).ok().filter(|&length| length == cell.len())?;
                column.append_value(str::from_utf8(cell).ok()?);
            }
            Self::Int(column) => column.append_value(i32::from_be_bytes(cell.try_into().ok()?)),
            Self::Long(column) => column.append_value(i64::from_be_bytes(cell.try_into().ok()?)),
            Self::Float(column) => column.append_value(f32::from_be_bytes(cell.try_into().ok()?)),
            Self::Double(column) => column.append_value(f64::from_be_bytes(cell.try_into().ok()?)),
            Self::Boolean(column) => {
                column.append_value(u8::from_be_bytes(cell.try_into().ok()?) != 0);
            }
            Self::Bytes(column) => {
                read_length(&mut cell).ok().filter(|&length| length == cell.len())?;
                column.append_value(cell);
            }
            Self::Null(rows) => *rows += cell.is_empty().then_some(1)?,
            Self::Other(column) => column.append_value(cell),
        }
        Some(())
    }

    pub fn finish(self) -> ArrayRef {
        match self {
            Self::Text(mut column) => Arc::new(column.finish()),
            Self::Int(mut column) => Arc::new(column.finish()),
            Self::Long(mut column) => Arc::new(column.finish()),
            Self::Float(mut column) => Arc::new(column.finish()),
            Self::Double(mut column) => Arc::new(column.finish()),
            Self::Boolean(mut column) => Arc::new(column.finish()),
            Self::Bytes(mut column) | Self::Other(mut column) => Arc::new(column.finish()),
            Self::Null(rows) => Arc::new(NullArray::new(rows)),
        }
    }
}

/// The most that one record or block may hold. A batch's 32-bit offsets have room for it.
pub const MOST_BYTES: usize = 1 << 30;

pub fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub fn read_array<const N: usize>(from: &mut impl Read) -> io::Result<[u8; N]> {
    let mut array = [0; N];
    from.read_exact(&mut array).map(|()| array)
}

/// It grows only as bytes come, since a damaged `length` can be anything.
pub fn read_bytes(from: &mut impl Read, length: usize, into: &mut Vec<u8>) -> io::Result<()> {
    into.clear();
    match from.take(length as u64).read_to_end(into)? == length {
        true => Ok(()),
        false => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

pub fn checked_length(length: i64) -> io::Result<usize> {
    let length = usize::try_from(length).ok().filter(|&length| length <= MOST_BYTES);
    length.ok_or_else(|| damaged("a length is negative or above 1 GiB"))
}

/// A length as Java's `writeInt` gives it.
pub fn read_length(from: &mut impl Read) -> io::Result<usize> {
    checked_length(i32::from_be_bytes(read_array(from)?).into())
}

/// A count as Hadoop's `writeVInt` gives it: one byte, or minus 112 less its bytes and then those.
pub fn read_count(from: &mut impl Read) -> io::Result<usize> {
    match i8::from_be_bytes(read_array(from)?) {
        first @ -116..=-113 => {
            let mut bytes = [0; 4];
            from.read_exact(&mut bytes[(first + 116) as usize..])?;
            checked_length(u32::from_be_bytes(bytes).into())
        }
        small => checked_length(small.into()),
    }
}

pub fn write_count(count: usize, out: &mut Vec<u8>) {
    if count < 128 {
        return out.push(count as u8);
    }
    let bytes = &(count as u64).to_be_bytes()[(count as u64).leading_zeros() as usize / 8..];
    out.push((-112 - bytes.len() as i8) as u8);
    out.extend(bytes);
}

pub fn read_counted(from: &mut impl Read) -> io::Result<Vec<u8>> {
    let (length, mut bytes) = (read_count(from)?, Vec::new());
    read_bytes(from, length, &mut bytes).map(|()| bytes)
}

pub fn write_counted(bytes: &[u8], out: &mut Vec<u8>) {
    write_count(bytes.len(), out);
    out.extend(bytes);
}
