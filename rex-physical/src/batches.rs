//! Building and slicing record batches.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayData, ArrayRef, MAX_INLINE_VIEW_LEN, RecordBatch, RecordBatchOptions, UInt32Array,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;

/// Logical and physical types can differ in detail, such as a list's field name.
pub fn conform(array: ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    if array.data_type() == data_type {
        return Ok(array);
    }
    Ok(cast_with_options(&array, data_type, &CastOptions { safe: false, ..Default::default() })?)
}

pub fn make_batch(
    schema: &SchemaRef,
    mut columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        if column.data_type() != field.data_type() {
            *column = conform(Arc::clone(column), field.data_type())?;
        }
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

pub fn conform_batch(schema: &SchemaRef, batch: &RecordBatch) -> Result<RecordBatch> {
    make_batch(schema, batch.columns().to_vec(), batch.num_rows())
}

pub fn take_all(columns: &[ArrayRef], rows: &UInt32Array) -> Result<Vec<ArrayRef>> {
    columns.iter().map(|column| Ok(take(column, rows, None)?)).collect()
}

/// Arrow's own fails on a batch without columns.
pub fn take_rows(batch: &RecordBatch, rows: &UInt32Array) -> Result<RecordBatch> {
    make_batch(batch.schema_ref(), take_all(batch.columns(), rows)?, rows.len())
}

pub fn pick<T: Clone>(items: &[T], positions: &[usize]) -> Vec<T> {
    positions.iter().map(|&position| items[position].clone()).collect()
}

pub fn row_count(batches: &[RecordBatch]) -> usize {
    batches.iter().map(RecordBatch::num_rows).sum()
}

pub fn arrays_size(arrays: &[ArrayRef]) -> usize {
    // Slices of one buffer must not each count all of it.
    let size = |data: ArrayData| data.get_slice_memory_size().unwrap_or(0) + viewed_size(&data);
    arrays.iter().map(|array| size(array.to_data())).sum()
}

/// The text that views point to, which Arrow leaves out of a slice's size.
fn viewed_size(data: &ArrayData) -> usize {
    let (DataType::Utf8View | DataType::BinaryView, [_, texts @ ..]) =
        (data.data_type(), data.buffers())
    else {
        return data.child_data().iter().map(viewed_size).sum();
    };
    let whole: usize = texts.iter().map(|text| text.len()).sum();
    let lengths = data.buffer::<u128>(0)[..data.len()].iter().map(|&view| view as u32);
    let outside = lengths.filter(|&length| length > MAX_INLINE_VIEW_LEN);
    if whole == 0 { 0 } else { whole.min(outside.map(|length| length as usize).sum()) }
}

/// Batches with their own dictionaries may have too many values together for the type's keys.
pub fn has_dictionary(schema: &Schema) -> bool {
    let is_dictionary = |field: &&Field| matches!(field.data_type(), DataType::Dictionary(..));
    schema.flattened_fields().iter().any(is_dictionary)
}

pub fn without_dictionaries(schema: &Schema) -> SchemaRef {
    let plain = |field: &Arc<Field>| match field.data_type() {
        DataType::Dictionary(_, values) => Field::clone(field).with_data_type(*values.clone()),
        _ => Field::clone(field),
    };
    Arc::new(Schema::new(schema.fields().iter().map(plain).collect::<Vec<_>>()))
}

pub fn types_of(schema: &Schema) -> Vec<DataType> {
    schema.fields().iter().map(|field| field.data_type().clone()).collect()
}

pub fn nullable_schema<'a>(fields: impl IntoIterator<Item = &'a Arc<Field>>) -> SchemaRef {
    let fields = fields.into_iter().map(|field| field.as_ref().clone().with_nullable(true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// A guess, where a column's values have no one size.
pub fn row_bytes(schema: &Schema) -> usize {
    schema.fields().iter().map(|field| field.data_type().primitive_width().unwrap_or(24)).sum()
}
