//! Which shard a row goes to.
//!
//! The hash is our own, since stored tables depend on it. DataFusion's shuffle takes only
//! expressions that it hashes itself, so a row's is a *token* that it sends to the chosen place.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::{DataType, Schema, UInt16Type, UInt32Type};
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::repartition::BatchPartitioner;
use parking_lot::Mutex;

use super::exchange::origin;
use crate::exprs::{Expr, column, list};
use crate::handlers::mark;
use crate::state::codec::{Cell, Codec, is_storable, is_word};

#[derive(Clone, Debug)]
pub enum Route {
    /// To the shard of these keys. Rows whose column `mark` says `'adjust'` stay where they are.
    Hash {
        keys: Vec<Expr>,
        mark: Option<usize>,
    },
    /// To the first shard.
    Gather,
    Broadcast,
}

impl Route {
    pub fn hash(keys: Vec<Expr>) -> Self {
        Self::Hash { keys, mark: None }
    }

    pub fn by_columns(schema: &Schema, columns: &[usize]) -> Self {
        Self::hash(columns.iter().map(|&at| column(schema, at)).collect())
    }

    /// Each row's shard times `lanes`, plus one of that many lanes. Nothing for a broadcast.
    pub fn place(&self, schema: &Schema, shards: usize, lanes: usize) -> Result<Option<Expr>> {
        let (keys, mark) = match self {
            Self::Hash { keys, mark } => (&keys[..], *mark),
            Self::Gather => (&[][..], None),
            Self::Broadcast => return Ok(None),
        };
        let mut arguments = vec![lit(shards as u32), lit(lanes as u32), lit(mark.is_some() as u32)];
        arguments.extend(
            mark.into_iter()
                .flat_map(|at| [at, schema.fields().len() - 1])
                .map(|at| column(schema, at)),
        );
        arguments.extend(keys.iter().cloned());
        Routing::Place.call(arguments, schema).map(Some)
    }

    /// What DataFusion must hash, into `places` partitions, to send each row to `place`.
    pub fn token(place: Expr, schema: &Schema, places: usize) -> Result<Expr> {
        Routing::Token.call(vec![lit(places as u32), place], schema)
    }
}

impl std::fmt::Display for Route {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Hash { keys, .. } => write!(f, "rehash by [{}]", list(keys)),
            Self::Gather => f.write_str("gather on one worker"),
            Self::Broadcast => f.write_str("broadcast"),
        }
    }
}

/// Whether every release sends a key of this type to the same shard.
pub fn is_stably_hashed(data_type: &DataType) -> bool {
    is_word(data_type) && !data_type.is_floating() || data_type.is_string()
}

/// The finaliser of SplitMix64.
#[inline]
fn mix(word: u64) -> u64 {
    let word = (word ^ word >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let word = (word ^ word >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    word ^ word >> 31
}

/// Keys that any operator takes to be equal hash alike, whatever their width or layout. Without
/// any key, the hash is 0.
pub(crate) fn hash_rows<'a>(
    keys: impl IntoIterator<Item = &'a ArrayRef>,
    rows: usize,
) -> Result<Vec<u64>> {
    let mut hashes = vec![0; rows];
    for key in keys.into_iter().filter(|key| is_storable(key.data_type())) {
        let encoded = Codec::new(key.data_type())?.encode(&normalize_float_zero(key))?;
        if let Some(words) = encoded.plain_words() {
            hashes.iter_mut().zip(words).for_each(|(hash, word)| *hash = mix(*hash ^ word));
            continue;
        }
        for (row, hash) in hashes.iter_mut().enumerate() {
            *hash = mix(*hash
                ^ match encoded.cell(row) {
                    Cell::Word(word) => word,
                    Cell::Bytes(bytes) => crc32fast::hash(bytes).into(),
                    Cell::Null => 0,
                });
        }
    }
    Ok(hashes)
}

/// For each of `places` partitions, a number that DataFusion's hash sends there.
fn tokens(places: usize) -> Result<Arc<[u32]>> {
    static KNOWN: LazyLock<Mutex<HashMap<usize, Arc<[u32]>>>> = LazyLock::new(Mutex::default);
    if let Some(tokens) = KNOWN.lock().get(&places) {
        return Ok(Arc::clone(tokens));
    }
    let tried: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..64 * places as u32));
    let (tried, mut found) = (RecordBatch::try_from_iter([("token", tried)])?, vec![None; places]);
    let hashed = vec![column(tried.schema_ref(), 0)];
    BatchPartitioner::new_hash_partitioner(hashed, places, Time::new())?.partition(
        tried,
        |place, rows| {
            found[place] = rows.column(0).as_primitive::<UInt32Type>().values().first().copied();
            Ok(())
        },
    )?;
    let Some(tokens) = found.into_iter().collect::<Option<Arc<[u32]>>>() else {
        return internal_err!("no token leads to one of {places} partitions");
    };
    KNOWN.lock().insert(places, Arc::clone(&tokens));
    Ok(tokens)
}

/// The functions that a worker must know to follow a [`Route`].
pub fn routing_functions() -> [ScalarUDF; 2] {
    [Routing::Place.into(), Routing::Token.into()]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Routing {
    Place,
    Token,
}

impl Routing {
    fn call(self, arguments: Vec<Expr>, schema: &Schema) -> Result<Expr> {
        let function = Arc::new(self.into());
        Ok(Arc::new(ScalarFunctionExpr::try_new(function, arguments, schema, Arc::default())?))
    }
}

impl ScalarUDFImpl for Routing {
    fn name(&self) -> &str {
        if *self == Self::Place { "#place" } else { "#token" }
    }

    fn signature(&self) -> &Signature {
        static ANY: LazyLock<Signature> =
            LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));
        &ANY
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::UInt32)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let number = |at: usize| match &call.args[at] {
            ColumnarValue::Scalar(ScalarValue::UInt32(Some(number))) => Ok(u64::from(*number)),
            _ => internal_err!("{} takes a constant", self.name()),
        };
        let rows = call.number_rows;
        let arrays =
            |first: usize| call.args[first..].iter().map(|argument| argument.to_array(rows));
        let values: Vec<u32> = match self {
            Self::Token => {
                let (tokens, places) = (tokens(number(0)? as usize)?, call.args[1].to_array(rows)?);
                let places = places.as_primitive::<UInt32Type>().values();
                places.iter().map(|&place| tokens[place as usize]).collect()
            }
            Self::Place => {
                let (shards, lanes) = (number(0)?, number(1)?);
                let arrays = arrays(3).collect::<Result<Vec<_>>>()?;
                let (marked, keys) = arrays.split_at(2 * number(2)? as usize);
                let place = |hash: u64| {
                    let (shard, lane) =
                        (((hash >> 32) * shards) >> 32, ((hash & 0xFFFF) * lanes) >> 16);
                    (shard * lanes + lane) as u32
                };
                let mut places: Vec<_> = hash_rows(keys, rows)?.into_iter().map(place).collect();
                if let [marks, tags] = marked {
                    let rows =
                        mark::values(marks).iter().zip(tags.as_primitive::<UInt16Type>().values());
                    for (place, (_, &tag)) in
                        places.iter_mut().zip(rows).filter(|(_, (mark, _))| **mark == mark::ADJUST)
                    {
                        *place = origin(tag) as u32 * lanes as u32;
                    }
                }
                places
            }
        };
        Ok(ColumnarValue::Array(Arc::new(UInt32Array::from(values))))
    }
}
