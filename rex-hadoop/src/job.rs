//! A class with its settings, and the types of its pairs.

use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::common::{Result, internal_err};
use rex_core::handlers::{ANY, Constants, Signature};

use crate::cells::CellType;
use crate::frame::Request;

/// In the order of their numbers in the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Map,
    Reduce,
    Combine,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Job {
    pub role: Role,
    pub class: String,
    settings: Vec<(String, String)>,
}

/// Every other option of a call is a setting.
pub fn is_combiner(option: &str) -> bool {
    option.eq_ignore_ascii_case("combiner")
}

impl Job {
    pub fn new(role: Role, Constants { subject, options }: &Constants) -> Self {
        let settings = options.iter().filter(|(name, _)| !is_combiner(name)).cloned().collect();
        Self { role, class: subject.clone(), settings }
    }

    pub fn combiner(constants: &Constants) -> Option<Self> {
        let (_, class) = constants.options.iter().find(|(name, _)| is_combiner(name))?;
        Some(Self { class: class.clone(), ..Self::new(Role::Combine, constants) })
    }

    pub fn write(&self, request: &mut Request) {
        request.bytes(&[self.role as u8]);
        request.string(&self.class);
        request.count(self.settings.len());
        for (name, value) in &self.settings {
            request.string(name);
            request.string(value);
        }
    }
}

/// The type of a key, and of a value.
pub type Pair = [CellType; 2];

pub fn offered(columns: &[DataType]) -> Result<Pair> {
    let [key, value] = columns else { return internal_err!("a pair has two columns") };
    Ok([CellType::offered(key)?, CellType::offered(value)?])
}

pub fn types_of(fields: &Fields) -> Vec<DataType> {
    fields.iter().map(|field| field.data_type().clone()).collect()
}

#[derive(Clone, Debug)]
pub struct Types {
    pub input: Pair,
    pub output: Pair,
}

impl Types {
    pub fn signature(&self) -> Signature {
        let columns = |[key, value]: &Pair| [("k", key.data_type()), ("v", value.data_type())];
        Signature::new(&columns(&self.input), &columns(&self.output))
    }
}

/// What is known of a call before the types of its arguments are.
pub fn open_signature() -> Signature {
    let pair = [("k", ANY), ("v", ANY)];
    Signature::new(&pair, &pair)
}
