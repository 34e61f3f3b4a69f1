//! Keys and values: their types, and their way between Arrow's columns and the host's.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, Float32Array, Float64Array, Int32Array,
    Int64Array, NullArray, StringArray,
};
use datafusion::arrow::buffer::{Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type, Int32Type, Int64Type};
use datafusion::common::{Result, exec_datafusion_err, exec_err, internal_err, plan_err};

use crate::frame::{Reply, Request, garbled};

const _: () = assert!(cfg!(target_endian = "little"), "numbers are sent as Arrow holds them");

const WRITABLE: &str = "writable:";

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum CellType {
    Text,
    Int,
    Long,
    Float,
    Double,
    Boolean,
    Bytes,
    Null,
    /// Any other Writable, by its class. A column holds the bytes that it writes.
    Writable(String),
}

impl CellType {
    /// What a class that takes any Writable is given for a column.
    pub fn offered(column: &DataType) -> Result<Self> {
        use DataType::*;
        Ok(match column {
            Utf8 | LargeUtf8 | Utf8View => Self::Text,
            Int8 | Int16 | Int32 | UInt8 | UInt16 => Self::Int,
            Int64 | UInt32 | UInt64 => Self::Long,
            Float16 | Float32 => Self::Float,
            Boolean => Self::Boolean,
            Binary | LargeBinary | BinaryView => Self::Bytes,
            Null => Self::Null,
            Dictionary(_, values) => Self::offered(values)?,
            _ if column.is_numeric() => Self::Double,
            _ => {
                return plan_err!(
                    "no Writable holds a {column}; cast it to text, a number or bytes"
                );
            }
        })
    }

    pub fn parse(name: &str) -> Result<Self> {
        use CellType::*;
        let mut plain = [Text, Int, Long, Float, Double, Boolean, Bytes, Null].into_iter();
        match name.strip_prefix(WRITABLE) {
            Some(class) => Ok(Writable(class.to_owned())),
            None => plain.find(|plain| plain.name() == name).ok_or_else(garbled),
        }
    }

    /// As the protocol has it.
    pub fn name(&self) -> String {
        match self {
            Self::Writable(class) => format!("{WRITABLE}{class}"),
            plain => format!("{plain:?}").to_lowercase(),
        }
    }

    pub fn class(&self) -> String {
        match self {
            Self::Text => "Text".to_owned(),
            Self::Writable(class) => class.clone(),
            plain => format!("{plain:?}Writable"),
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
            Self::Bytes | Self::Writable(_) => DataType::Binary,
            Self::Null => DataType::Null,
        }
    }

    /// The bytes of each cell, if all have as many.
    pub fn width(&self) -> Option<usize> {
        match self {
            Self::Int | Self::Float => Some(4),
            Self::Long | Self::Double => Some(8),
            Self::Boolean => Some(1),
            Self::Null => Some(0),
            Self::Text | Self::Bytes | Self::Writable(_) => None,
        }
    }

    /// Reads a column that a task wrote. `part` is "key" or "value".
    pub fn read(&self, reply: &mut Reply, rows: usize, part: &str) -> Result<ArrayRef> {
        let is_set = |[byte]: [u8; 1]| byte != 0;
        let nulls = match is_set(reply.array()?) {
            true => Some(NullBuffer::from(reply.numbers(rows, is_set)?)),
            false => None,
        };
        Ok(match self {
            Self::Int => {
                Arc::new(Int32Array::new(reply.numbers(rows, i32::from_le_bytes)?.into(), nulls))
            }
            Self::Long => {
                Arc::new(Int64Array::new(reply.numbers(rows, i64::from_le_bytes)?.into(), nulls))
            }
            Self::Float => {
                Arc::new(Float32Array::new(reply.numbers(rows, f32::from_le_bytes)?.into(), nulls))
            }
            Self::Double => {
                Arc::new(Float64Array::new(reply.numbers(rows, f64::from_le_bytes)?.into(), nulls))
            }
            Self::Boolean => {
                Arc::new(BooleanArray::new(reply.numbers(rows, is_set)?.into(), nulls))
            }
            Self::Null => Arc::new(NullArray::new(rows)),
            Self::Bytes | Self::Writable(_) => Arc::new(read_binary(reply, rows, nulls)?),
            Self::Text => {
                let text = StringArray::try_from_binary(read_binary(reply, rows, nulls)?);
                Arc::new(text.map_err(|_| {
                    exec_datafusion_err!("it wrote a Text {part} that is not UTF-8")
                })?)
            }
        })
    }
}

fn read_binary(reply: &mut Reply, rows: usize, nulls: Option<NullBuffer>) -> Result<BinaryArray> {
    let offsets = reply.numbers(rows + 1, i32::from_le_bytes)?;
    if offsets[0] != 0 || !offsets.is_sorted() {
        return Err(garbled());
    }
    let bytes = Buffer::from(reply.bytes(offsets[rows] as usize)?);
    Ok(BinaryArray::try_new(OffsetBuffer::new(offsets.into()), bytes, nulls)?)
}

/// The cells of an Arrow column, as the bytes that the host takes.
pub enum Cells {
    Fixed(usize, Buffer),
    Variable(ScalarBuffer<i32>, Buffer),
}

impl Cells {
    /// Of a call's keys and values, which have been cast to the types of its signature.
    pub fn of_pairs(columns: &[ArrayRef]) -> Result<[Self; 2]> {
        let [keys, values] = columns else { return internal_err!("a pair has two columns") };
        Ok([Self::of(keys, "key")?, Self::of(values, "value")?])
    }

    fn of(column: &ArrayRef, part: &str) -> Result<Self> {
        if column.null_count() > 0 {
            return exec_err!("an input {part} is NULL, which no Writable can hold");
        }
        let fixed = |width, bytes: &Buffer| Self::Fixed(width, bytes.clone());
        let variable = |offsets: &OffsetBuffer<i32>, bytes: &Buffer| {
            Self::Variable(offsets.inner().clone(), bytes.clone())
        };
        Ok(match column.data_type() {
            DataType::Int32 => fixed(4, column.as_primitive::<Int32Type>().values().inner()),
            DataType::Int64 => fixed(8, column.as_primitive::<Int64Type>().values().inner()),
            DataType::Float32 => fixed(4, column.as_primitive::<Float32Type>().values().inner()),
            DataType::Float64 => fixed(8, column.as_primitive::<Float64Type>().values().inner()),
            DataType::Boolean => {
                let bytes = Vec::from_iter(column.as_boolean().values().iter().map(u8::from));
                Self::Fixed(1, Buffer::from_vec(bytes))
            }
            DataType::Null => Self::Fixed(0, Buffer::default()),
            DataType::Utf8 => {
                let text = column.as_string::<i32>();
                variable(text.offsets(), text.values())
            }
            DataType::Binary => {
                let bytes = column.as_binary::<i32>();
                variable(bytes.offsets(), bytes.values())
            }
            other => return internal_err!("a {part} of {other} has not been cast"),
        })
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Fixed(_, bytes) => bytes.len(),
            Self::Variable(offsets, _) => {
                size_of_val(&offsets[..]) + (offsets[offsets.len() - 1] - offsets[0]) as usize
            }
        }
    }

    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        match self {
            Self::Fixed(width, bytes) => &bytes[row * width..][..*width],
            Self::Variable(offsets, bytes) => {
                &bytes[offsets[row] as usize..offsets[row + 1] as usize]
            }
        }
    }
}

/// Copies a number without a call to `memcpy`.
#[inline]
pub fn copy_cell(room: &mut [u8], cell: &[u8]) {
    match cell.len() {
        4 => room[..4].copy_from_slice(&cell[..4]),
        8 => room[..8].copy_from_slice(&cell[..8]),
        _ => room.copy_from_slice(cell),
    }
}

/// A column of a task's input.
pub struct Column {
    /// Empty if its cells have one width.
    offsets: Vec<u8>,
    bytes: Vec<u8>,
}

impl Column {
    pub fn new(cells: &CellType) -> Self {
        let offsets = if cells.width().is_some() { Vec::new() } else { vec![0; 4] };
        Self { offsets, bytes: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, cell: &[u8]) {
        match cell.len() {
            4 => self.bytes.extend_from_slice(&cell[..4]),
            8 => self.bytes.extend_from_slice(&cell[..8]),
            _ => self.bytes.extend_from_slice(cell),
        }
        if !self.offsets.is_empty() {
            self.offsets.extend_from_slice(&(self.bytes.len() as u32).to_le_bytes());
        }
    }

    pub fn size(&self) -> usize {
        self.offsets.len() + self.bytes.len()
    }

    pub fn write(&self, request: &mut Request) {
        request.bytes(&self.offsets);
        request.bytes(&self.bytes);
    }
}
