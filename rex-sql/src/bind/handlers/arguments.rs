//! Puts a handler's arguments in their declared order, with defaults for those left out.

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Value,
};
use rex_core::handlers::{Constants, Handler};

use crate::bind::constant::Constant;
use crate::bind::tree::{argument, matches};
use crate::error::mistake;

pub fn put_in_order(
    state: &mut SessionState,
    handler: &Handler,
    name: &Ident,
    call: &mut Function,
) -> Result<()> {
    let (signature, usage) = (handler.signature(), format!("it is {handler:?}"));
    let wrong = |span, problem: String| mistake(span, format!("{name} {problem}"), &usage);
    let is_plain = call.filter.is_none()
        && call.over.is_none()
        && call.null_treatment.is_none()
        && call.within_group.is_empty();
    let list = match &mut call.args {
        FunctionArguments::List(list)
            if is_plain && list.duplicate_treatment.is_none() && list.clauses.is_empty() =>
        {
            list
        }
        _ => {
            let message =
                format!("{name} is a handler, and takes no DISTINCT, FILTER, ORDER BY or OVER");
            return Err(mistake(name.span, message, "do that in a subquery"));
        }
    };
    let declared = signature.arguments();
    if declared.is_empty() && list.args == [FunctionArg::Unnamed(FunctionArgExpr::Wildcard)] {
        list.args.clear();
    }

    let mut given: Vec<Option<Expr>> = vec![None; declared.len()];
    let count = list.args.len();
    for (position, written) in list.args.iter().enumerate() {
        let Some((label, value)) = argument(written) else {
            return Err(wrong(name.span, format!("cannot take {written}")));
        };
        let at = match label {
            Some(label) => (declared.iter().position(|field| matches(label, field.name())))
                .ok_or_else(|| wrong(label.span, format!("has no argument {label}")))?,
            None if position < declared.len() => position,
            None => {
                let problem = format!("takes {} arguments, but is given {count}", declared.len());
                return Err(wrong(name.span, problem));
            }
        };
        if given[at].replace(value.clone()).is_some() {
            return Err(wrong(name.span, format!("is given {} twice", declared[at].name())));
        }
    }

    list.args.clear();
    for (field, value) in declared.iter().zip(given) {
        let default = signature.defaults().iter().find(|(name, _)| name == field.name());
        let value = match (value, default) {
            (Some(value), _) => value,
            (None, Some((argument, default))) => {
                let function = format!("{}.{argument}", handler.name());
                state.register_udf(Constant::function(function.clone(), default.clone()))?;
                Constant::call(&function, name.span)?
            }
            (None, None) => return Err(wrong(name.span, format!("needs {}", field.name()))),
        };
        list.args.push(FunctionArg::Unnamed(FunctionArgExpr::Expr(value)));
    }
    Ok(())
}

/// Leaves in the call of a template the arguments that are columns.
pub fn take_constants(template: &Handler, name: &Ident, call: &mut Function) -> Result<Constants> {
    let declared = template.signature().arguments();
    let wrong = |problem: String| {
        let columns = Vec::from_iter(declared.iter().map(|field| &**field.name())).join(", ");
        let help = format!("write {name}('name', {columns}, option => 'value')");
        mistake(name.span, format!("{name} {problem}"), help)
    };
    let (mut subject, mut options) = (None, Vec::new());
    if let FunctionArguments::List(list) = &mut call.args {
        for (position, written) in std::mem::take(&mut list.args).into_iter().enumerate() {
            match argument(&written) {
                Some((None, value)) if position == 0 => subject = constant_text(value),
                Some((Some(label), value))
                    if !declared.iter().any(|field| matches(label, field.name())) =>
                {
                    let text = constant_text(value)
                        .ok_or_else(|| wrong(format!("takes {label} only as a literal")))?;
                    options.push((label.value.clone(), text));
                }
                _ => list.args.push(written),
            }
        }
    }
    options.sort();
    if let Some(pair) = options.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(wrong(format!("is given {} twice", pair[0].0)));
    }
    let subject = subject.ok_or_else(|| wrong("needs a name in quotes first".to_owned()))?;
    Ok(Constants { subject, options })
}

fn constant_text(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Value(literal) => match &literal.value {
            Value::Number(..) | Value::Boolean(_) => Some(literal.to_string()),
            other => other.clone().into_string(),
        },
        Expr::UnaryOp { op, expr } => Some(format!("{op}{}", constant_text(expr)?)),
        _ => None,
    }
}
