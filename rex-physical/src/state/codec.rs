//! One ordered form for values of every Arrow type, so that state needs no code per type.
//!
//! A value of up to 64 bits becomes a *word*, a `u64` that sorts as the value does. Text is its
//! own bytes, and anything else is bytes in Arrow's row format. Words know one zero and one NaN,
//! which sorts last.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BinaryViewArray, BooleanArray, Float32Array, Float64Array,
    Int32Array, Int64Array, MAX_INLINE_VIEW_LEN, StringViewArray, make_array, new_null_array,
};
use datafusion::arrow::buffer::{Buffer, NullBuffer};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{
    ArrowNativeType, DataType, Float32Type, Float64Type, Int64Type,
};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::common::Result;
use rayon::slice::ParallelSliceMut;
use serde::{Deserialize, Serialize};

use crate::batches::conform;

const SIGN: u64 = 1 << 63;

#[inline]
pub fn int_word(value: i64) -> u64 {
    value as u64 ^ SIGN
}

#[inline]
pub fn word_int(word: u64) -> i64 {
    (word ^ SIGN) as i64
}

#[inline]
pub fn float_word(value: f64) -> u64 {
    // Adding zero turns -0.0 into 0.0.
    let bits = if value.is_nan() { f64::NAN.to_bits() } else { (value + 0.0).to_bits() };
    bits ^ (((bits as i64) >> 63) as u64 | SIGN)
}

#[inline]
pub fn word_float(word: u64) -> f64 {
    f64::from_bits(word ^ (((!word as i64) >> 63) as u64 | SIGN))
}

/// One value. The order of the variants puts NULL last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Cell<B> {
    Word(u64),
    Bytes(B),
    Null,
}

pub type CellRef<'a> = Cell<&'a [u8]>;
pub type OwnedCell = Cell<Box<[u8]>>;

impl CellRef<'_> {
    #[inline]
    pub fn word(self) -> Option<u64> {
        if let Self::Word(word) = self { Some(word) } else { None }
    }

    pub fn owned(self) -> OwnedCell {
        match self {
            Self::Word(word) => Cell::Word(word),
            Self::Bytes(bytes) => Cell::Bytes(bytes.into()),
            Self::Null => Cell::Null,
        }
    }
}

impl OwnedCell {
    pub fn borrowed(&self) -> CellRef<'_> {
        match self {
            Self::Word(word) => Cell::Word(*word),
            Self::Bytes(bytes) => Cell::Bytes(bytes),
            Self::Null => Cell::Null,
        }
    }

    pub fn heap_size(&self) -> usize {
        if let Self::Bytes(bytes) = self { bytes.len() } else { 0 }
    }
}

/// An array, encoded.
pub struct Encoded {
    values: Values,
    pub nulls: Option<NullBuffer>,
}

enum Values {
    Words(Vec<u64>),
    Text(StringViewArray),
    Bytes(Rows),
}

impl Encoded {
    #[inline]
    pub fn cell(&self, row: usize) -> CellRef<'_> {
        match &self.values {
            _ if self.is_null(row) => Cell::Null,
            Values::Words(words) => Cell::Word(words[row]),
            Values::Text(text) => Cell::Bytes(text.value(row).as_bytes()),
            Values::Bytes(rows) => Cell::Bytes(rows.row(row).data()),
        }
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// Words that sort, across all of `arrays`, as their values do.
    pub fn ranks(arrays: &[Self]) -> Vec<Self> {
        let len = |array: &Self| match &array.values {
            Values::Words(words) => words.len(),
            Values::Text(text) => text.len(),
            Values::Bytes(rows) => rows.num_rows(),
        };
        // Most comparisons are settled by a prefix, without following a pointer.
        let with_prefix = |cell| {
            let mut prefix = [0; 16];
            if let Cell::<&[u8]>::Bytes(bytes) = cell {
                prefix.iter_mut().zip(bytes).for_each(|(prefix, byte)| *prefix = *byte);
            }
            (u128::from_be_bytes(prefix), cell)
        };
        let mut cells: Vec<_> = (arrays.iter().enumerate())
            .flat_map(|(at, array)| {
                (0..len(array)).map(move |row| (with_prefix(array.cell(row)), at, row))
            })
            .collect();
        cells.par_sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let mut ranks: Vec<_> = arrays.iter().map(|array| vec![0; len(array)]).collect();
        for (equal, rank) in cells.chunk_by(|a, b| a.0 == b.0).zip(1..) {
            equal.iter().for_each(|&(_, at, row)| ranks[at][row] = rank);
        }
        let encoded = |(ranks, array): (_, &Self)| Self {
            values: Values::Words(ranks),
            nulls: array.nulls.clone(),
        };
        ranks.into_iter().zip(arrays).map(encoded).collect()
    }

    /// A short text as one number: Arrow's view of it, which then holds all its bytes.
    #[inline]
    pub fn inline_view(&self, row: usize) -> Option<u128> {
        let Values::Text(text) = &self.values else { return None };
        Some(text.views()[row]).filter(|&view| is_inline(view) && !self.is_null(row))
    }

    /// The views, if every row has an [`Self::inline_view`].
    pub fn inline_views(&self) -> Option<&[u128]> {
        let (Values::Text(text), None) = (&self.values, &self.nulls) else { return None };
        text.views()
            .iter()
            .fold(true, |all, &view| all & is_inline(view))
            .then(|| &text.views()[..])
    }

    /// The words, if they are words and none is NULL.
    pub fn plain_words(&self) -> Option<&[u64]> {
        match &self.values {
            Values::Words(words) if self.nulls.is_none() => Some(words),
            _ => None,
        }
    }
}

#[inline]
fn is_inline(view: u128) -> bool {
    view as u32 <= MAX_INLINE_VIEW_LEN
}

#[derive(Debug)]
pub struct Codec {
    pub data_type: DataType,
    format: Format,
}

#[derive(Debug)]
enum Format {
    Word,
    Text,
    Row { converter: RowConverter, null: Box<[u8]> },
}

/// Whether state can hold values of this type.
pub fn is_storable(data_type: &DataType) -> bool {
    RowConverter::supports_fields(&[SortField::new(data_type.clone())])
}

pub fn is_word(data_type: &DataType) -> bool {
    use DataType::*;
    data_type.is_integer()
        || matches!(
            data_type,
            Boolean
                | Float32
                | Float64
                | Date32
                | Date64
                | Time32(_)
                | Time64(_)
                | Timestamp(..)
                | Duration(_)
        )
}

impl Codec {
    pub fn new(data_type: &DataType) -> Result<Self> {
        let format = if is_word(data_type) {
            Format::Word
        } else if data_type.is_string() {
            Format::Text
        } else {
            let order = SortOptions { descending: false, nulls_first: false };
            let field = SortField::new_with_options(data_type.clone(), order);
            let converter = RowConverter::new(vec![field])?;
            let null = converter.convert_columns(&[new_null_array(data_type, 1)])?;
            Format::Row { null: null.row(0).data().into(), converter }
        };
        Ok(Self { data_type: data_type.clone(), format })
    }

    pub fn for_types(types: &[DataType]) -> Result<Vec<Self>> {
        types.iter().map(Self::new).collect()
    }

    pub fn is_word(&self) -> bool {
        matches!(self.format, Format::Word)
    }

    pub fn encode(&self, array: &ArrayRef) -> Result<Encoded> {
        if array.data_type() != &self.data_type {
            return self.encode(&conform(Arc::clone(array), &self.data_type)?);
        }
        let values = match &self.format {
            Format::Word => Values::Words(words_of(array)),
            Format::Text => Values::Text(
                conform(Arc::clone(array), &DataType::Utf8View)?.as_string_view().clone(),
            ),
            Format::Row { converter, .. } => {
                Values::Bytes(converter.convert_columns(std::slice::from_ref(array))?)
            }
        };
        Ok(Encoded { values, nulls: array.logical_nulls().filter(|nulls| nulls.null_count() > 0) })
    }

    pub fn decode<'a>(&self, cells: impl Iterator<Item = CellRef<'a>>) -> Result<ArrayRef> {
        let bytes = |cell| if let Cell::Bytes(bytes) = cell { Some(bytes) } else { None };
        let array: ArrayRef = match &self.format {
            Format::Word => {
                let word = |cell: CellRef| (cell.word().unwrap_or(SIGN), cell != Cell::Null);
                let (words, valid): (Vec<_>, Vec<_>) = cells.map(word).unzip();
                let nulls = valid.contains(&false).then(|| NullBuffer::from(valid));
                self.decode_words(words.into_iter(), nulls)?
            }
            Format::Text => {
                Arc::new(cells.map(bytes).collect::<BinaryViewArray>().to_string_view()?)
            }
            Format::Row { converter, null } => {
                let parser = converter.parser();
                let rows = cells.map(|cell| parser.parse(bytes(cell).unwrap_or(null)));
                converter.convert_rows(rows)?.swap_remove(0)
            }
        };
        conform(array, &self.data_type)
    }

    pub fn decode_words(
        &self,
        words: impl ExactSizeIterator<Item = u64>,
        nulls: Option<NullBuffer>,
    ) -> Result<ArrayRef> {
        let len = words.len();
        let buffer = match &self.data_type {
            DataType::Int64 => {
                return Ok(Arc::new(Int64Array::new(words.map(word_int).collect(), nulls)));
            }
            DataType::Int32 => {
                let values = words.map(|word| word as i32).collect();
                return Ok(Arc::new(Int32Array::new(values, nulls)));
            }
            DataType::Float64 => {
                return Ok(Arc::new(Float64Array::new(words.map(word_float).collect(), nulls)));
            }
            DataType::Float32 => {
                let values = words.map(|word| word_float(word) as f32).collect();
                return Ok(Arc::new(Float32Array::new(values, nulls)));
            }
            DataType::Boolean => {
                let values = words.map(|word| word != SIGN).collect();
                return Ok(Arc::new(BooleanArray::new(values, nulls)));
            }
            DataType::UInt64 => Buffer::from_iter(words),
            other => match other.primitive_width() {
                Some(1) => Buffer::from_iter(words.map(|word| word as u8)),
                Some(2) => Buffer::from_iter(words.map(|word| word as u16)),
                Some(4) => Buffer::from_iter(words.map(|word| word as u32)),
                _ => Buffer::from_iter(words.map(word_int)),
            },
        };
        let data = ArrayData::builder(self.data_type.clone()).len(len).nulls(nulls);
        Ok(make_array(data.add_buffer(buffer).build()?))
    }
}

fn words_of(array: &ArrayRef) -> Vec<u64> {
    fn integers<T: ArrowNativeType + Into<i64>>(array: &ArrayRef) -> Vec<u64> {
        let data = array.to_data();
        data.buffer::<T>(0)[..array.len()].iter().map(|&value| int_word(value.into())).collect()
    }
    match array.data_type() {
        DataType::Int64 => {
            array.as_primitive::<Int64Type>().values().iter().map(|&v| int_word(v)).collect()
        }
        DataType::Float64 => {
            array.as_primitive::<Float64Type>().values().iter().map(|&v| float_word(v)).collect()
        }
        DataType::Float32 => {
            let values = array.as_primitive::<Float32Type>().values();
            values.iter().map(|&value| float_word(value.into())).collect()
        }
        DataType::Boolean => {
            array.as_boolean().values().iter().map(|value| int_word(value.into())).collect()
        }
        DataType::UInt64 => array.to_data().buffer::<u64>(0)[..array.len()].to_vec(),
        DataType::UInt32 => integers::<u32>(array),
        DataType::UInt16 => integers::<u16>(array),
        DataType::UInt8 => integers::<u8>(array),
        other => match other.primitive_width() {
            Some(1) => integers::<i8>(array),
            Some(2) => integers::<i16>(array),
            Some(4) => integers::<i32>(array),
            _ => integers::<i64>(array),
        },
    }
}

pub fn encode_all<'a>(
    codecs: &[Codec],
    arrays: impl IntoIterator<Item = &'a ArrayRef>,
) -> Result<Vec<Encoded>> {
    codecs.iter().zip(arrays).map(|(codec, array)| codec.encode(array)).collect()
}
