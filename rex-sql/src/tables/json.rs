//! JSON Lines: its columns, found from all of its rows, and a reader for other encodings.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use datafusion::common::{Result, exec_err, plan_datafusion_err, plan_err};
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
    /// whether some column has values of several kinds.
    pub fn schema(self, file: Reader, start: &str) -> Result<(Schema, bool)> {
        let (mut lines, mut values) = (Lines::new(file, self.encoding, false), Values::default());
        let mut failure = None;
        let objects = std::iter::from_fn(|| {
            let object = next_object(&mut lines).map_err(|error| failure = Some(error)).ok()??;
            values.note(&object, 0);
            Some(Ok::<_, ArrowError>(object))
        });
        let schema = infer_json_schema_from_iterator(objects);
        let unfit = |error| match values.within.iter().find(|(_, values)| values.has_clash()) {
            Some((column, _)) => plan_datafusion_err!(
                "line {}: the column {column} has objects or lists, and also values of another kind",
                lines.number
            ),
            None => plan_datafusion_err!("line {}: {error}", lines.number),
        };
        let schema = failure.map_or_else(|| schema.map_err(unfit), Err)?;
        let (keys, mut fields) = (keys(start), values.exact_fields(schema.fields()));
        fields.sort_by_cached_key(|field| {
            keys.iter().position(|key| key == field.name()).unwrap_or(usize::MAX)
        });
        Ok((Schema::new(fields), values.is_mixed() || values.has_clash()))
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
        let new_decoder = move || {
            let builder = ReaderBuilder::new(Arc::clone(&schema)).with_coerce_primitive(true);
            builder.with_batch_size(batch_size).build_decoder()
        };
        let (mut decoder, mut text) = (new_decoder()?, String::new());
        Ok(Box::new(move || {
            text.clear();
            let first = lines.number + 1;
            while decoder.len() < batch_size && text.len() < BATCH_BYTES && lines.advance()? {
                decoder.decode(lines.current().as_bytes())?;
                text.extend([lines.current().trim_end(), "\n"]);
            }
            decoder.flush().or_else(|error| {
                // Arrow does not tell the row.
                for (number, line) in (first..).zip(text.lines()) {
                    let mut alone = new_decoder()?;
                    if let Err(error) = alone.decode(line.as_bytes()).and_then(|_| alone.flush()) {
                        return exec_err!("line {number}: {error}");
                    }
                }
                Err(error.into())
            })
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
    /// For plain values, lists and objects: a bit for each depth within lists at which one has come.
    depths: [u64; 3],
    within: BTreeMap<String, Self>,
}

impl Values {
    fn note(&mut self, value: &Value, depth: u32) {
        let form = usize::from(value.is_array()) + 2 * usize::from(value.is_object());
        self.depths[form] |= u64::from(!value.is_null()).unbounded_shl(depth);
        match value {
            Value::String(_) => self.has_text = true,
            Value::Bool(_) => self.has_truth = true,
            Value::Number(number) => {
                self.has_number = true;
                self.has_large |= number.is_u64() && !number.is_i64();
                self.has_negative |= number.is_i64() && !number.is_u64();
                self.has_float |= number.is_f64();
            }
            Value::Array(items) => items.iter().for_each(|item| self.note(item, depth + 1)),
            Value::Object(object) => {
                for (key, value) in object {
                    match self.within.get_mut(key) {
                        Some(values) => values.note(value, 0),
                        None => self.within.entry(key.clone()).or_default().note(value, 0),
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

    /// Whether no type can hold them all.
    fn has_clash(&self) -> bool {
        let [plain, lists, objects] = self.depths;
        plain & lists | plain & objects | lists & objects != 0
            || self.within.values().any(Self::has_clash)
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
