//! JSON Lines: its columns, found from all of its rows, and a reader for other encodings.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::Encoding;
use serde::Deserializer as _;
use serde::de::{IgnoredAny, MapAccess, Visitor};
use serde_json::Value;

use super::bytes::Reader;
use super::decoded::{BATCH_BYTES, Batches, Decode, Wanted};
use super::text::Lines;

#[derive(Clone, Copy, Debug)]
pub struct JsonFile {
    pub encoding: &'static Encoding,
    pub compression: FileCompressionType,
}

impl JsonFile {
    /// A key that only later rows have would vanish silently, so all rows decide it. It also tells
    /// whether some column is text because it has values of several kinds.
    pub fn schema(self, file: Reader, start: &str) -> Result<(Schema, bool)> {
        let (mut lines, mut values) = (Lines::new(file, self.encoding, false), Values::default());
        let mut failure = None;
        let objects = std::iter::from_fn(|| {
            let object = next_object(&mut lines).map_err(|error| failure = Some(error)).ok()??;
            values.note(&object);
            Some(Ok::<_, ArrowError>(object))
        });
        let schema = infer_json_schema_from_iterator(objects);
        let schema = failure.map_or_else(
            || schema.map_err(|error| plan_datafusion_err!("line {}: {error}", lines.number)),
            Err,
        )?;
        let (keys, mut fields) = (keys(start), values.exact_fields(schema.fields()));
        fields.sort_by_cached_key(|field| {
            keys.iter().position(|key| key == field.name()).unwrap_or(usize::MAX)
        });
        Ok((Schema::new(fields), values.is_mixed()))
    }
}

fn next_object(lines: &mut Lines) -> Result<Option<Value>> {
    while lines.advance()? {
        match serde_json::from_str(lines.current()) {
            Ok(object @ Value::Object(_)) => return Ok(Some(object)),
            _ if lines.current().trim().is_empty() => {}
            Ok(_) => return plan_err!("line {} is not a JSON object", lines.number),
            Err(error) => {
                let (line, column) = (lines.number, error.column());
                return plan_err!("line {line} is not a whole JSON object: see its byte {column}");
            }
        }
    }
    Ok(None)
}

impl Decode for JsonFile {
    fn compression(&self) -> FileCompressionType {
        self.compression
    }

    fn batches(&self, file: Reader, Wanted { schema, batch_size, .. }: Wanted) -> Result<Batches> {
        let mut lines = Lines::new(file, self.encoding, false);
        let mut decoder = ReaderBuilder::new(schema)
            .with_coerce_primitive(true)
            .with_batch_size(batch_size)
            .build_decoder()?;
        Ok(Box::new(move || {
            let mut size = 0;
            while decoder.len() < batch_size && size < BATCH_BYTES && lines.advance()? {
                size += decoder.decode(lines.current().as_bytes())?;
            }
            Ok(decoder.flush()?)
        }))
    }
}

/// What the values at one place in the objects are. Arrow makes floats of integers beyond 63 bits.
#[derive(Default)]
struct Values {
    has_text: bool,
    has_truth: bool,
    has_number: bool,
    has_large: bool,
    has_negative: bool,
    has_float: bool,
    within: HashMap<String, Self>,
}

impl Values {
    fn note(&mut self, value: &Value) {
        match value {
            Value::String(_) => self.has_text = true,
            Value::Bool(_) => self.has_truth = true,
            Value::Number(number) => {
                self.has_number = true;
                self.has_large |= number.is_u64() && !number.is_i64();
                self.has_negative |= number.is_i64() && !number.is_u64();
                self.has_float |= number.is_f64();
            }
            Value::Array(items) => items.iter().for_each(|item| self.note(item)),
            Value::Object(object) => {
                for (key, value) in object {
                    match self.within.get_mut(key) {
                        Some(values) => values.note(value),
                        None => self.within.entry(key.clone()).or_default().note(value),
                    }
                }
            }
            Value::Null => {}
        }
    }

    fn is_mixed(&self) -> bool {
        let kinds = [self.has_text, self.has_truth, self.has_number];
        kinds.into_iter().filter(|&has| has).count() > 1 || self.within.values().any(Self::is_mixed)
    }

    fn exact_fields(&self, fields: &Fields) -> Vec<FieldRef> {
        let exact = |field: &FieldRef| self.within.get(field.name()).map(|seen| seen.exact(field));
        fields.iter().map(|field| exact(field).unwrap_or_else(|| Arc::clone(field))).collect()
    }

    fn exact(&self, field: &Field) -> FieldRef {
        Arc::new(field.clone().with_data_type(match field.data_type() {
            DataType::Float64 if self.has_large && !self.has_float => match self.has_negative {
                true => DataType::Decimal128(20, 0),
                false => DataType::UInt64,
            },
            DataType::List(item) => DataType::List(self.exact(item)),
            DataType::Struct(fields) => DataType::Struct(self.exact_fields(fields).into()),
            other => other.clone(),
        }))
    }
}

/// The keys on the lines of `text`, in the order in which they first come. Arrow sorts them.
fn keys(text: &str) -> Vec<String> {
    let mut keys = Vec::new();
    for line in text.lines() {
        let _ = serde_json::Deserializer::from_str(line).deserialize_map(Keys(&mut keys));
    }
    keys
}

struct Keys<'a>(&'a mut Vec<String>);

impl<'de> Visitor<'de> for Keys<'_> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        while let Some((key, IgnoredAny)) = object.next_entry()? {
            if !self.0.contains(&key) {
                self.0.push(key);
            }
        }
        Ok(())
    }
}
