//! Splits measures into partial ones, on a side of a join, and the final ones that merge those.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::functions::core::expr_fn::get_field;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::bool_and_or::{BoolAnd, BoolOr};
use datafusion::functions_aggregate::count::{Count, count_udaf};
use datafusion::functions_aggregate::sum::{Sum, sum_udaf};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    AggregateUDF, Case, Expr, ExprSchemable, LogicalPlan, cast, lit, when,
};
use rex_core::handlers::Handler;
use rex_physical::functions::ExtremeAggregate;
use rex_physical::handlers::Call;
use rex_physical::plan::PARTIAL_BATCHES;

use super::group_by::{GroupBy, Measure, select_as};
use crate::logical::walk::{columns_of, project};
use crate::logical::{Handled, Work, extension, new_name, renamed};
use crate::optimizer::estimate::Estimate;
use crate::planner::builtin_extreme;

/// A handler's partial aggregate gives its groups again for each share of the rows.
pub fn partial_rows(input: &Estimate, groups: f64) -> f64 {
    (groups * (input.rows / (PARTIAL_BATCHES * 8192) as f64).ceil()).min(input.rows)
}

fn aggregate(function: Arc<AggregateUDF>, argument: Expr, filter: Option<Box<Expr>>) -> Measure {
    Measure::Builtin(AggregateFunction::new_udf(
        function,
        vec![argument],
        false,
        filter,
        Vec::new(),
        None,
    ))
}

fn is_extreme(call: &AggregateFunction) -> bool {
    let function = call.func.inner();
    builtin_extreme(&call.func).is_some()
        || function.is::<BoolAnd>()
        || function.is::<BoolOr>()
        || function.is::<ExtremeAggregate>()
}

/// Some of DataFusion's, such as `covar_samp`, ignore it.
fn heeds_distinct(call: &AggregateFunction) -> bool {
    let function = call.func.inner();
    function.is::<Count>() || function.is::<Sum>() || function.is::<Avg>()
}

/// Whether it has a partial form. If not, it may still not mind how often a row comes.
pub fn has_parts(measure: &Measure) -> bool {
    match measure {
        Measure::Builtin(call) => !call.params.distinct && call.params.args.len() == 1,
        Measure::Handler(..) => true,
    }
}

type Named = (Measure, Column);

fn named(all: &mut Vec<Named>, measure: Measure) -> Expr {
    let name = Column::from_name(new_name("part"));
    all.push((measure, name.clone()));
    name.into()
}

#[derive(Default)]
pub struct Split {
    partials: [Vec<Named>; 2],
    /// The columns that tell how many rows each row of a side stands for.
    counts: [Option<Expr>; 2],
    /// Calls of `multiply`, with their arguments and the names of their results.
    multiplied: Vec<(Call, Vec<Expr>, String)>,
    finals: Vec<Named>,
    may_vary_rows: bool,
}

impl Split {
    /// Gives the measure's value, over the final ones. It is begun on the side `own`, and each row
    /// that then reaches it stands for as many as the `weighted` sides say.
    pub fn add(
        &mut self,
        measure: &Measure,
        input: &DFSchema,
        own: Option<usize>,
        weighted: [bool; 2],
    ) -> Option<Expr> {
        let call = match measure {
            Measure::Builtin(call) => call,
            Measure::Handler(call, arguments) => {
                return self.handler(call, arguments, own?, weighted);
            }
        };
        let (function, params) = (call.func.inner(), &call.params);
        (params.order_by.is_empty() && (own.is_none() || has_parts(measure))).then_some(())?;
        // With groups, these would get another order for NaN than DataFusion's has without.
        let is_float = |one: &Expr| one.get_type(input).is_ok_and(|own| own.is_floating());
        if builtin_extreme(&call.func).is_some() && params.args.iter().any(is_float) {
            own.is_none().then_some(())?;
        }
        if is_extreme(call) || params.distinct && heeds_distinct(call) {
            let last = match own {
                Some(side) => aggregate(
                    Arc::clone(&call.func),
                    named(&mut self.partials[side], measure.clone()),
                    None,
                ),
                None => measure.clone(),
            };
            return Some(named(&mut self.finals, last));
        }
        let [argument] = &params.args[..] else { return None };
        let (data_type, weight) = (argument.get_type(input).ok()?, self.weight(weighted));
        let mut total = |function: Arc<AggregateUDF>, term: Expr, of_terms: &DataType| {
            let term = match own {
                Some(side) => {
                    let partial = aggregate(function, argument.clone(), params.filter.clone());
                    named(&mut self.partials[side], partial)
                }
                // A decimal that is filtered out must not overflow when it is multiplied.
                None => match params.filter.clone() {
                    Some(filter) => Expr::Case(Case::new(None, vec![(filter, term.into())], None)),
                    None => term,
                },
            };
            let term = match (weight.clone(), of_terms) {
                (None, _) => term,
                (Some(weight), DataType::Int64) => term * weight,
                (Some(weight), DataType::Decimal128(..)) => {
                    term * cast(weight, DataType::Decimal128(20, 0))
                }
                (Some(weight), _) => term * cast(weight, of_terms.clone()),
            };
            named(&mut self.finals, aggregate(sum_udaf(), term, None))
        };
        let one = cast(argument.clone().is_not_null(), DataType::Int64);
        use DataType::{Decimal128, Float64, Int64, UInt64};
        match data_type {
            _ if function.is::<Count>() => {
                // A sum of no rows is NULL.
                let count = total(count_udaf(), one, &Int64);
                when(count.clone().is_not_null(), count).otherwise(lit(0_i64)).ok()
            }
            Int64 | UInt64 | Float64 | Decimal128(..) if function.is::<Sum>() => {
                let sum = total(sum_udaf(), argument.clone(), &data_type);
                let written = Expr::AggregateFunction(call.clone()).get_type(input).ok()?;
                Some(if written.is_decimal() { cast(sum, written) } else { sum })
            }
            Float64 if function.is::<Avg>() => Some(
                total(sum_udaf(), argument.clone(), &Float64)
                    / cast(total(count_udaf(), one, &Int64), Float64),
            ),
            _ => None,
        }
    }

    /// A partial aggregate that has no `multiply` may give any number of rows for a group, which
    /// would repeat or drop the rows of any other.
    pub fn is_sound(&self) -> bool {
        !self.may_vary_rows || self.finals.len() == 1
    }

    fn weight(&mut self, weighted: [bool; 2]) -> Option<Expr> {
        let counts = (0..2).filter(|&side| weighted[side]).map(|side| {
            let count =
                || named(&mut self.partials[side], aggregate(count_udaf(), lit(1_i64), None));
            self.counts[side].get_or_insert_with(count).clone()
        });
        counts.reduce(|left, right| left * right)
    }

    fn handler(
        &mut self,
        whole: &Call,
        arguments: &[Expr],
        side: usize,
        weighted: [bool; 2],
    ) -> Option<Expr> {
        let call = |handler: &Handler, inputs: &Fields| {
            Some(Call {
                handler: handler.clone(),
                signature: handler.signature_on(inputs).ok()?,
                shows_op: false,
            })
        };
        let (hints, parts) = (whole.handler.hints(), whole.handler.hints().parts.as_ref()?);
        self.may_vary_rows |= hints.multiply.is_none();
        let partial = call(&parts.partial, whole.signature.arguments())?;
        let outputs = partial.signature.outputs().clone();
        let merge =
            call(&parts.merge, &outputs).filter(|merge| merge.data_type() == whole.data_type())?;
        let fields = |result: Expr| {
            Vec::from_iter(
                outputs.iter().map(|field| get_field(result.clone(), field.name().as_str())),
            )
        };
        let mut values =
            fields(named(&mut self.partials[side], Measure::Handler(partial, arguments.to_vec())));
        if let Some(weight) = self.weight(weighted) {
            let count = Arc::new(Field::new("count", DataType::Int64, true));
            let multiply =
                call(hints.multiply.as_ref()?, &outputs.iter().cloned().chain([count]).collect())?;
            let name = new_name("multiplied");
            values.push(weight);
            self.multiplied.push((multiply, values, name.clone()));
            values = fields(Column::from_name(format!("{name}.0")).into());
        }
        Some(named(&mut self.finals, Measure::Handler(merge, values)))
    }

    /// The group-by of one side, and the names of its columns, of which the keys have `names`.
    pub fn partial(
        &self,
        side: usize,
        input: LogicalPlan,
        keys: Vec<Expr>,
        names: &[Column],
    ) -> (GroupBy, Vec<Column>) {
        let (measures, own): (Vec<_>, Vec<_>) = self.partials[side].iter().cloned().unzip();
        (GroupBy { keys, measures, input }, [names, &own].concat())
    }

    /// `results` are what [`Self::add`] gave.
    pub fn finish(
        self,
        mut input: LogicalPlan,
        keys: Vec<Expr>,
        results: Vec<Expr>,
        names: &[Column],
    ) -> Result<LogicalPlan> {
        for (call, arguments, label) in self.multiplied {
            let exprs = renamed(arguments);
            let arguments = exprs.iter().map(|argument| argument.qualified_name().1).collect();
            let rows = project(input.clone(), [columns_of(&input), exprs].concat())?;
            input = extension(Handled::new(
                Work::Apply { call, arguments, mark: None },
                vec![rows],
                label,
            )?);
        }
        let key_names = Vec::from_iter(keys.iter().map(|_| Column::from_name(new_name("key"))));
        let (measures, own): (Vec<_>, Vec<_>) = self.finals.into_iter().unzip();
        let merged =
            GroupBy { keys, measures, input }.build(&[&key_names[..], &own].concat(), false)?;
        select_as(merged, key_names.into_iter().map(Expr::Column).chain(results).collect(), names)
    }
}
