//! A float sum from which any term can be taken back out without a trace.
//!
//! The sum is held exactly, as floats whose bits do not overlap (Shewchuk, "Adaptive Precision
//! Floating-Point Arithmetic", 1997). A compensated sum would be quicker, but it is only good for
//! terms within about 1e16 of one another.

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use smallvec::SmallVec;

/// Terms beyond this are summed apart and scaled down, so that no partial sum overflows.
const HUGE: f64 = 1e280;
const SCALE: f64 = (1u128 << 100) as f64;

type Partials = SmallVec<[f64; 2]>;

fn save<S: Serializer>(partials: &Partials, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(partials)
}

fn load<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Partials, D::Error> {
    Vec::deserialize(deserializer).map(Partials::from_vec)
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ExactSum {
    #[serde(serialize_with = "save", deserialize_with = "load")]
    partials: Partials,
    unusual: Option<Box<Unusual>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Unusual {
    #[serde(serialize_with = "save", deserialize_with = "load")]
    scaled: Partials,
    positive_infinities: i64,
    negative_infinities: i64,
    nans: i64,
}

impl ExactSum {
    /// Adds `term` if `weight` is 1, and takes it out if `weight` is -1.
    #[inline]
    pub fn add(&mut self, term: f64, weight: i64) {
        if term.abs() < HUGE {
            return grow(&mut self.partials, term * weight as f64);
        }
        let unusual = self.unusual.get_or_insert_default();
        match term {
            f64::INFINITY => unusual.positive_infinities += weight,
            f64::NEG_INFINITY => unusual.negative_infinities += weight,
            _ if term.is_nan() => unusual.nans += weight,
            _ => grow(&mut unusual.scaled, term / SCALE * weight as f64),
        }
    }

    pub fn value(&self) -> f64 {
        let total = |partials: &Partials| partials.iter().fold(0.0, |sum, partial| sum + partial);
        let Some(unusual) = &self.unusual else { return total(&self.partials) };
        match (unusual.nans > 0, unusual.positive_infinities > 0, unusual.negative_infinities > 0) {
            (false, false, false) => total(&unusual.scaled) * SCALE + total(&self.partials),
            (false, true, false) => f64::INFINITY,
            (false, false, true) => f64::NEG_INFINITY,
            _ => f64::NAN,
        }
    }
}

#[inline]
fn grow(partials: &mut Partials, mut carry: f64) {
    let mut kept = 0;
    let slots = partials.as_mut_slice();
    for index in 0..slots.len() {
        let partial = slots[index];
        let sum = carry + partial;
        let rounded_partial = sum - carry;
        let error = (carry - (sum - rounded_partial)) + (partial - rounded_partial);
        slots[kept] = error;
        kept += usize::from(error != 0.0);
        carry = sum;
    }
    partials.truncate(kept);
    if carry != 0.0 {
        partials.push(carry);
    }
}
