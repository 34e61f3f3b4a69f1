//! The node of an operator that calls a handler.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, DFSchemaRef, Result, internal_datafusion_err};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, UserDefinedLogicalNodeCore};
use rex_core::handlers::Side;
use rex_physical::handlers::Call;

use super::renamed;

/// Inputs are laid out as the operator's `HandlerSpec` says. Where the optimizer may add or drop
/// columns, they are found by name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Work {
    Apply { call: Call, arguments: Vec<String>, mark: Option<String> },
    GroupBy { keys: usize, measures: Vec<Measure>, has_mark: bool, expires: bool, is_partial: bool },
    Join { call: Call, keys: usize, sides: [Side; 2], shown: Vec<usize>, expires: bool },
    Settle { mark: String, forgets: bool },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Measure {
    /// Its arguments are the input's columns from this one on.
    Handler(Call, usize),
    Builtin(Expr),
}

impl Measure {
    /// Adds the call's operands to the `columns` of the input.
    pub fn builtin(mut call: AggregateFunction, columns: &mut Vec<Expr>) -> Self {
        let operands = call.params.args.iter_mut().chain(call.params.filter.as_deref_mut());
        // Some aggregates need a constant, as a percentile does.
        for operand in operands.filter(|operand| operand.any_column_refs()) {
            columns.extend(renamed([operand.clone()]));
            *operand = Column::from_name(columns[columns.len() - 1].qualified_name().1).into();
        }
        Self::Builtin(Expr::AggregateFunction(call))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Handled {
    pub work: Work,
    pub inputs: Vec<LogicalPlan>,
    /// Begins the name of each column that it makes.
    label: String,
    schema: DFSchemaRef,
}

impl Handled {
    pub fn new(work: Work, inputs: Vec<LogicalPlan>, label: String) -> Result<Self> {
        let input = inputs[0].schema();
        let key = |at: usize| input.field(at).data_type().clone();
        let (mut made, has_mark) = match &work {
            Work::Apply { call, mark, .. } => {
                let inherits = mark.is_some() && !call.signature.sets_op();
                (vec![call.data_type()], call.marks_rows() || inherits)
            }
            Work::GroupBy { keys, measures, .. } => {
                let value = |measure: &Measure| match measure {
                    Measure::Handler(call, _) => Ok(call.data_type()),
                    Measure::Builtin(function) => function.get_type(input),
                };
                let made = (0..*keys).map(|at| Ok(key(at))).chain(measures.iter().map(value));
                let marks =
                    matches!(&measures[..], [Measure::Handler(call, _)] if call.marks_rows());
                (made.collect::<Result<_>>()?, marks)
            }
            Work::Join { call, shown, .. } => {
                let made = shown.iter().map(|&at| key(at)).chain([call.data_type()]);
                (made.collect(), call.marks_rows())
            }
            Work::Settle { .. } => (Vec::new(), true),
        };
        made.extend(has_mark.then_some(DataType::UInt64));

        let carried = work.carried(input).into_iter().map(|at| input.qualified_field(at));
        let carried = carried.map(|(table, field)| (table.cloned(), Arc::clone(field)));
        let made = (made.into_iter().enumerate())
            .map(|(at, to)| (None, Arc::new(Field::new(format!("{label}.{at}"), to, true))));
        let schema =
            DFSchema::new_with_metadata(carried.chain(made).collect(), Default::default())?;
        Ok(Self { work, inputs, label, schema: Arc::new(schema) })
    }

    pub fn position(&self, name: &str) -> Result<usize> {
        let fields = self.inputs[0].schema().fields();
        let found = fields.iter().position(|field| field.name() == name);
        found.ok_or_else(|| internal_datafusion_err!("a handler's input has lost {name}"))
    }

    pub fn keeps_state(&self) -> bool {
        !matches!(self.work, Work::Apply { .. })
    }

    /// Whether it is a group-by whose groups are reduced by another process.
    pub fn reduces_in_tasks(&self) -> bool {
        let waits =
            |one: &Measure| matches!(one, Measure::Handler(call, _) if call.handler.waits());
        matches!(&self.work, Work::GroupBy { measures, .. } if measures.iter().any(waits))
    }

    /// Whether it can give other rows for the same input.
    pub fn is_random(&self) -> bool {
        matches!(&self.work, Work::Apply { call, .. } if !call.signature.is_deterministic())
    }
}

impl Work {
    /// The input columns that are also its first output columns.
    pub fn carried(&self, input: &DFSchema) -> Vec<usize> {
        let is_carried = |name: &String| match self {
            Self::Apply { arguments, mark, .. } => !arguments.iter().chain(mark).any(|n| n == name),
            Self::Settle { mark, .. } => name != mark,
            Self::GroupBy { .. } | Self::Join { .. } => false,
        };
        (0..input.fields().len()).filter(|&at| is_carried(input.field(at).name())).collect()
    }
}

impl PartialOrd for Handled {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        self.label.partial_cmp(&other.label).filter(|order| order.is_ne() || self == other)
    }
}

impl UserDefinedLogicalNodeCore for Handled {
    fn name(&self) -> &str {
        "Handled"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        let Work::GroupBy { measures, .. } = &self.work else { return Vec::new() };
        let builtin = |measure: &Measure| match measure {
            Measure::Builtin(function) => Some(function.clone()),
            Measure::Handler(..) => None,
        };
        measures.iter().filter_map(builtin).collect()
    }

    fn necessary_children_exprs(&self, outputs: &[usize]) -> Option<Vec<Vec<usize>>> {
        let input = self.inputs[0].schema();
        let carried = (!self.keeps_state()).then(|| self.work.carried(input))?;
        let is_needed = |at: &usize| {
            carried.iter().position(|other| other == at).is_none_or(|to| outputs.contains(&to))
        };
        Some(vec![(0..input.fields().len()).filter(is_needed).collect()])
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.work {
            Work::Apply { call, .. } => write!(f, "Apply: {call}"),
            Work::Join { call, .. } => write!(f, "HandlerJoin: {call}"),
            Work::Settle { .. } => f.write_str("Settle"),
            Work::GroupBy { measures, .. } => {
                f.write_str("HandlerAggregate:")?;
                measures.iter().try_for_each(|measure| match measure {
                    Measure::Handler(call, _) => write!(f, " {call}"),
                    Measure::Builtin(function) => write!(f, " {function}"),
                })
            }
        }
    }

    fn with_exprs_and_inputs(&self, exprs: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let mut work = self.work.clone();
        if let Work::GroupBy { measures, .. } = &mut work {
            let builtins = measures.iter_mut().filter(|m| matches!(m, Measure::Builtin(_)));
            builtins.zip(exprs).for_each(|(old, new)| *old = Measure::Builtin(new.unalias()));
        }
        Self::new(work, inputs, self.label.clone())
    }
}
