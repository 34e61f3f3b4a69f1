//! The handlers that a session knows.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::Ident;
use rex_core::handlers::{ANY, Handler, Hints, Kind, Parts};
use rex_core::{OLD_COLUMN, OP_COLUMN};

use crate::bind::tree::{fold, matches};

/// An extension of the session's config, by lower-case name.
#[derive(Clone, Debug, Default)]
pub struct Registry(HashMap<String, Handler>);

impl Registry {
    pub fn bundled() -> Self {
        Self(rex_algorithms::handlers().into_iter().map(|h| (fold(h.name()), h)).collect())
    }

    pub fn add(&mut self, handler: Handler) -> Result<()> {
        if let Some(fault) =
            handler.family().find_map(fault).or_else(|| hint_fault(&handler).map(str::to_owned))
        {
            return plan_err!("cannot register {}: {fault}", handler.name());
        }
        self.0.insert(fold(handler.name()), handler);
        Ok(())
    }

    pub fn find(&self, name: &Ident) -> Option<&Handler> {
        self.0.get(&fold(&name.value)).filter(|handler| matches(name, handler.name()))
    }
}

fn fault(handler: &Handler) -> Option<String> {
    let (signature, kind) = (handler.signature(), handler.kind());
    let (arguments, outputs) = (signature.arguments(), signature.outputs());
    let has_any = |fields: &Fields| fields.iter().any(|field| *field.data_type() == ANY);
    let is_annotation = |field: &&FieldRef| [OP_COLUMN, OLD_COLUMN].contains(&&**field.name());
    let is_using = matches!(kind, Kind::While(_));
    let stray_default =
        signature.defaults().iter().find(|(name, _)| arguments.find(name).is_none());
    Some(match kind {
        _ if handler.name().is_empty() => "it has no name".to_owned(),
        Kind::Scalar(_) if outputs.len() != 1 || signature.sets_op() => {
            "a scalar function has exactly one output".to_owned()
        }
        _ if outputs.is_empty() && !is_using => "it has no output".to_owned(),
        _ if outputs.iter().any(|field| is_annotation(&field)) => {
            format!("{OP_COLUMN} must be its last output, and {OLD_COLUMN} is never declared")
        }
        _ if has_any(outputs) && !has_any(arguments) && !is_using => {
            "an output can be of any type only if an argument is".to_owned()
        }
        _ if !signature.bucket().is_empty() && !matches!(kind, Kind::Join(_)) => {
            "only a join handler has a bucket".to_owned()
        }
        _ => match (repeated(arguments).or(repeated(outputs)), stray_default) {
            (Some(name), _) => format!("it names {name} twice"),
            (_, Some((name, _))) => format!("it has a default for {name}, but no such argument"),
            _ => return None,
        },
    })
}

fn hint_fault(handler: &Handler) -> Option<&'static str> {
    let types =
        |fields: &Fields| Vec::from_iter(fields.iter().map(|field| field.data_type().clone()));
    let takes = |one: &Handler| types(one.signature().arguments());
    let gives = |one: &Handler| types(one.signature().outputs());
    let is_scalar = |one: &Handler| matches!(one.kind(), Kind::Scalar(_));
    let is_aggregate =
        |one: &Handler| matches!(one.kind(), Kind::Aggregate(_)) && !one.signature().sets_op();
    let Hints { cost, cost_shape, selectivity, parts, multiply, .. } = handler.hints();
    let faults = [
        (
            (cost.is_some() || cost_shape.is_some() || selectivity.is_some())
                && !is_scalar(handler),
            "only a scalar function has a cost or a selectivity",
        ),
        (
            selectivity.is_some_and(|share| !(0.0..=1.0).contains(&share)),
            "its selectivity is not from 0 to 1",
        ),
        (
            cost_shape
                .as_ref()
                .is_some_and(|shape| !is_scalar(shape) || takes(shape) != takes(handler)),
            "its cost shape must be a scalar function of the same arguments",
        ),
        (multiply.is_some() && parts.is_none(), "only a composable aggregate can be multiplied"),
    ];
    let of_parts = parts.iter().flat_map(|Parts { partial, merge }| {
        let fits = |multiply: &Handler| {
            matches!(multiply.kind(), Kind::Table(_))
                && multiply.signature().is_deterministic()
                && takes(multiply) == [gives(partial), vec![DataType::Int64]].concat()
                && multiply.signature().outputs() == partial.signature().outputs()
        };
        [
            (![handler, partial, merge].into_iter().all(is_aggregate), "it and its parts must be aggregates without _op"),
            (takes(partial) != takes(handler), "its partial aggregate must take the same types"),
            (takes(merge) != gives(partial), "its merging aggregate must take the types that the partial one gives"),
            (merge.signature().outputs() != handler.signature().outputs(), "its merging aggregate must have the same outputs"),
            (
                !multiply.iter().all(fits),
                "multiply must be a deterministic table function that takes the partial aggregate's outputs and an Int64, and has the same outputs",
            ),
        ]
    });
    faults.into_iter().chain(of_parts).find_map(|(is_wrong, fault)| is_wrong.then_some(fault))
}

fn repeated(fields: &Fields) -> Option<&String> {
    let names = || fields.iter().map(|field| field.name());
    names().find(|name| names().filter(|other| fold(other) == fold(name)).count() > 1)
}
