//! Table functions: each call becomes an operator beneath the node that makes it.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use rex_core::handlers::Kind;

use super::rows::{Rows, Source, check_is_closed};
use crate::bind::handlers::functions::HandlerFunction;
use crate::logical::{Work, renamed};

impl Rows {
    /// Applies the table functions that `exprs` call, and has `exprs` read their results.
    pub fn apply_all<'a>(mut self, exprs: impl IntoIterator<Item = &'a mut Expr>) -> Result<Self> {
        for expr in exprs {
            let name = NamePreserver::new_for_projection().save(expr);
            let applied = std::mem::take(expr).transform_up(|expr| {
                let Some((function, arguments)) = table_call(&expr) else {
                    return Ok(Transformed::no(expr));
                };
                if let Some((_, result)) = self.calls.iter().find(|(call, _)| *call == expr) {
                    return Ok(Transformed::yes(result.clone()));
                }
                let result = self.apply(function, arguments)?;
                self.calls.push((expr, result.clone()));
                Ok(Transformed::yes(result))
            });
            *expr = name.restore(applied.data()?);
        }
        Ok(self)
    }

    fn apply(&mut self, function: &HandlerFunction, arguments: &[Expr]) -> Result<Expr> {
        let (call, arguments) = function.bind(arguments, self.plan.schema())?;
        let (carried, arguments) = (self.columns(), renamed(arguments));
        let width = carried.len();
        let names = arguments.iter().map(|argument| argument.qualified_name().1).collect();
        let input = Self { plan: self.plan.clone(), mark: self.mark.take(), calls: Vec::new() };
        let input = input.select([carried, arguments].concat())?;
        check_is_closed(function, &input.plan)?;

        let own = if call.marks_rows() { Source::Stateless } else { Source::Settled };
        let source = input.mark.as_ref().map_or(own, |mark| mark.source.max(own));
        let work = Work::Apply { call, arguments: names, mark: input.mark.map(|mark| mark.name) };
        let applied = Self::handled(work, vec![input.plan], width + 1, source)?;
        let result = applied.columns().swap_remove(width);
        (self.plan, self.mark) = (applied.plan, applied.mark);
        Ok(result)
    }
}

pub fn table_call(expr: &Expr) -> Option<(&HandlerFunction, &[Expr])> {
    HandlerFunction::stand_in(expr).filter(|(f, _)| matches!(f.handler.kind(), Kind::Table(_)))
}
