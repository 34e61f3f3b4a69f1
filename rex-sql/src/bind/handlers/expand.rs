//! Rewrites the syntax of handler calls into SQL that DataFusion plans:
//!
//! ```text
//! SELECT f(x).{a, b}, g(y)       SELECT f(x)['a'] AS a, f(x)['b'] AS b, g(y)['its one output']
//! FROM f(1)                      FROM (SELECT f(1).{each output}) AS f
//! ```

use std::ops::ControlFlow::{self, Continue};
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    AccessExpr, BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments,
    GroupByExpr, Ident, JoinConstraint, JoinOperator, Query, Select, SelectItem, SetExpr, Spanned,
    TableFactor, Value, VisitMut, VisitorMut,
};
use rex_core::handlers::{Handler, Kind};
use rex_core::{OLD_COLUMN, OP_COLUMN};

use super::arguments::{put_in_order, take_constants};
use super::functions::HandlerFunction;
use super::keyless::Keyless;
use super::registry::Registry;
use crate::bind::tree::{self, Flow, argument, bare, flow, fold, matches, normalized};
use crate::error::mistake;
use crate::syntax::{FIELDS, Parsed, query_template, quoted};

/// Also gives `state` the functions that the rewritten statement calls.
pub fn expand(state: &mut SessionState, parsed: &mut Parsed) -> Result<()> {
    let registry = state.config().get_extension::<Registry>().unwrap_or_default();
    let usings: Vec<_> = parsed.clauses.iter().filter_map(|clause| clause.using.clone()).collect();
    let is_using = |name: &&Ident| registry.find(name).is_some_and(is_while);
    if let Some(name) = usings.iter().find(|name| !is_using(name)) {
        let message = format!("there is no USING handler named {name}");
        return Err(mistake(name.span, message, "register it first, or write KEEP MIN(column)"));
    }
    let mut expander = Expander {
        state,
        registry: &registry,
        usings,
        shown: Vec::new(),
        called: Vec::new(),
        is_taken: false,
    };
    tree::visit(&mut parsed.tree, &mut expander)?;

    let called = expander.called;
    let calls = |test: fn(&Kind) -> bool| called.iter().any(|f| test(f.handler.kind()));
    if calls(|kind| !matches!(kind, Kind::Scalar(_) | Kind::While(_))) {
        let keyless = Keyless::new(calls(|kind| matches!(kind, Kind::Join(_))));
        state.register_relation_planner(Arc::new(keyless))?;
    }
    called.into_iter().try_for_each(|function| function.register(state))
}

fn is_while(handler: &Handler) -> bool {
    matches!(handler.kind(), Kind::While(_))
}

struct Expander<'a> {
    state: &'a mut SessionState,
    registry: &'a Registry,
    usings: Vec<Ident>,
    /// For each SELECT being visited, the handlers whose `_op` or `_old` it reads.
    shown: Vec<Vec<Handler>>,
    called: Vec<HandlerFunction>,
    /// Whether the expression to be visited next is a call that a field is taken of.
    is_taken: bool,
}

impl<'a> Expander<'a> {
    fn handler(&self, expr: &Expr) -> Option<&'a Handler> {
        let Expr::Function(call) = expr else { return None };
        self.registry.find(bare(&call.name)?)
    }

    /// The handler that `expr` calls, if its result has fields.
    fn giving_fields(&self, expr: &Expr) -> Option<&'a Handler> {
        self.handler(expr).filter(|h| !matches!(h.kind(), Kind::Scalar(_) | Kind::While(_)))
    }

    fn select(&mut self, select: &mut Select) -> Result<()> {
        let normalize = self.state.config_options().sql_parser.enable_ident_normalization;
        let items =
            std::mem::take(&mut select.projection).into_iter().flat_map(|item| match item {
                SelectItem::UnnamedExpr(expr) => {
                    expanded(expr).into_iter().map(|e| self.named(e)).collect()
                }
                item => vec![item],
            });
        select.projection = items.collect();
        if let GroupByExpr::Expressions(exprs, _) = &mut select.group_by {
            *exprs = std::mem::take(exprs).into_iter().flat_map(expanded).collect();
        }

        let (mut shown, mut joins) = (Vec::new(), false);
        for_own_exprs(select, |expr| {
            joins |= self.handler(expr).is_some_and(|h| matches!(h.kind(), Kind::Join(_)));
            if let Expr::CompoundFieldAccess { root, access_chain } = expr {
                let is_annotation =
                    |name: &Ident| [OP_COLUMN, OLD_COLUMN].contains(&&*normalized(name, normalize));
                let reads = fields_taken(&access_chain[0]).iter().any(is_annotation);
                shown.extend(self.handler(root).filter(|_| reads).cloned());
            }
        });
        self.shown.push(shown);
        if joins {
            qualify_equated(select);
        }
        Ok(())
    }

    fn named(&self, expr: Expr) -> SelectItem {
        let alias = match (&expr, self.giving_fields(&expr)) {
            (_, Some(handler)) => Some(quoted(handler.signature().outputs()[0].name())),
            (Expr::CompoundFieldAccess { root, access_chain }, _) => match access_chain.last() {
                Some(last) if matches!(**root, Expr::Function(_)) => {
                    fields_taken(last).pop().filter(|name| name.quote_style != Some('\''))
                }
                _ => None,
            },
            _ => None,
        };
        match alias {
            Some(alias) => SelectItem::ExprWithAlias { expr, alias },
            None => SelectItem::UnnamedExpr(expr),
        }
    }

    /// Spells the fields that `expr` takes of a call as DataFusion needs them.
    fn fields(&mut self, expr: &mut Expr) -> Result<()> {
        if let Some(handler) = self.giving_fields(expr) {
            let [only] = &handler.signature().outputs()[..] else {
                let outputs = handler.signature().outputs().iter().map(|field| &**field.name());
                let (name, outputs) = (handler.name(), outputs.collect::<Vec<_>>().join(", "));
                let help = format!("choose among them, as in {name}(...).{{{outputs}}}");
                return Err(mistake(expr.span(), format!("{name} gives several columns"), help));
            };
            *expr = taking(expr.clone(), quoted(only.name()));
        }
        let Expr::CompoundFieldAccess { root, access_chain } = expr else { return Ok(()) };
        if let Some(misplaced) = access_chain.iter().find(|access| braces(access).is_some()) {
            let message = ".{...} gives several columns, where one value is needed";
            let help = "put it in a SELECT list without AS, or among a call's arguments; \
                or take one column with .name";
            return Err(mistake(misplaced.span(), message, help));
        }
        if !matches!(**root, Expr::Function(_)) {
            return Ok(());
        }
        let normalize = self.state.config_options().sql_parser.enable_ident_normalization;
        let (handler, mut is_output) = (self.giving_fields(root), true);
        for access in access_chain {
            let Some(name) = fields_taken(access).pop() else { break };
            let field = match handler.filter(|_| is_output) {
                Some(handler) => output_named(handler, &name)?,
                None => normalized(&name, normalize),
            };
            is_output = field == OLD_COLUMN;
            *access = AccessExpr::Dot(Expr::value(Value::SingleQuotedString(field)));
        }
        self.is_taken = true;
        Ok(())
    }

    fn call(&mut self, handler: &Handler, call: &mut Function) -> Result<()> {
        let Some(name) = bare(&call.name).cloned() else { return Ok(()) };
        if is_while(handler) && !self.usings.iter().any(|using| using.span == name.span) {
            let help = format!("write UNION UNTIL FIXPOINT BY key USING {name}(...)");
            return Err(mistake(name.span, format!("{name} is a USING handler"), help));
        }
        expand_arguments(call);
        let handler = &match handler.is_template() {
            true => handler.bound(&take_constants(handler, &name, call)?)?,
            false => handler.clone(),
        };
        put_in_order(self.state, handler, &name, call)?;
        let shows_op = self.shown.last().is_some_and(|shown| shown.contains(handler));
        let function = HandlerFunction::new(handler, name.span, shows_op);
        call.name = vec![Ident::with_quote_and_span('"', name.span, function.sql_name())].into();
        if !self.called.iter().any(|other| other.sql_name() == function.sql_name()) {
            self.called.push(function);
        }
        Ok(())
    }

    fn expr(&mut self, expr: &mut Expr) -> Result<()> {
        if !std::mem::take(&mut self.is_taken) {
            self.fields(expr)?;
        }
        match (self.handler(expr), expr) {
            (Some(handler), Expr::Function(call)) => return self.call(handler, call),
            (None, Expr::Function(call)) => expand_arguments(call),
            _ => {}
        }
        Ok(())
    }

    fn table(&self, factor: &mut TableFactor) -> Result<()> {
        let (name, arguments, alias) = match factor {
            TableFactor::Table { name, args: Some(call), alias, .. } => (name, &call.args, alias),
            TableFactor::Function { name, args, alias, .. } => (name, &*args, alias),
            _ => return Ok(()),
        };
        let found = bare(name).and_then(|name| Some((name, self.registry.find(name)?)));
        let Some((name, handler)) = found.filter(|(_, h)| matches!(h.kind(), Kind::Table(_)))
        else {
            return Ok(());
        };
        let mut query =
            query_template("SELECT ?() FROM (SELECT 1) AS ?", &[name, name], name.span)?;
        let SetExpr::Select(select) = &mut *query.body else { return Ok(()) };
        let (
            SelectItem::UnnamedExpr(Expr::Function(mut call)),
            TableFactor::Derived { alias: own, .. },
        ) = (select.projection.remove(0), select.from.remove(0).relation)
        else {
            return Ok(());
        };
        if let FunctionArguments::List(list) = &mut call.args {
            list.args.clone_from(arguments);
        }
        let outputs = handler.signature().outputs().iter();
        let columns =
            outputs.map(|field| taking(Expr::Function(call.clone()), quoted(field.name())));
        select.projection = columns.map(SelectItem::UnnamedExpr).collect();
        let alias = alias.take().or(own);
        *factor = TableFactor::Derived { lateral: true, subquery: query, alias, sample: None };
        Ok(())
    }
}

impl VisitorMut for Expander<'_> {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        flow(self.select(select))
    }

    fn post_visit_select(&mut self, _: &mut Select) -> Flow {
        self.shown.pop();
        Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        flow(self.table(factor))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(self.expr(expr))
    }
}

fn taking(call: Expr, field: Ident) -> Expr {
    let access_chain = vec![AccessExpr::Dot(Expr::Identifier(field))];
    Expr::CompoundFieldAccess { root: Box::new(call), access_chain }
}

/// The names in `.{a, b}`.
fn braces(access: &AccessExpr) -> Option<Vec<Ident>> {
    let AccessExpr::Dot(Expr::Function(Function {
        name, args: FunctionArguments::List(list), ..
    })) = access
    else {
        return None;
    };
    let field = |written| match argument(written)? {
        (_, Expr::Identifier(name)) => Some(name.clone()),
        _ => None,
    };
    bare(name).filter(|name| name.value == FIELDS)?;
    list.args.iter().map(field).collect()
}

fn fields_taken(access: &AccessExpr) -> Vec<Ident> {
    match access {
        AccessExpr::Dot(Expr::Identifier(name)) => vec![name.clone()],
        _ => braces(access).unwrap_or_default(),
    }
}

/// `f().{a, b}` as `f().a` and `f().b`. Anything else stays one expression.
fn expanded(expr: Expr) -> Vec<Expr> {
    let Expr::CompoundFieldAccess { root, access_chain } = &expr else { return vec![expr] };
    let Some((names, before)) = access_chain.split_last().and_then(|(l, b)| Some((braces(l)?, b)))
    else {
        return vec![expr];
    };
    let one = |name| {
        let access_chain = [before, &[AccessExpr::Dot(Expr::Identifier(name))]].concat();
        Expr::CompoundFieldAccess { root: root.clone(), access_chain }
    };
    names.into_iter().map(one).collect()
}

fn expand_arguments(call: &mut Function) {
    let FunctionArguments::List(list) = &mut call.args else { return };
    let unnamed = |expr| FunctionArg::Unnamed(FunctionArgExpr::Expr(expr));
    let arguments =
        std::mem::take(&mut list.args).into_iter().flat_map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(e)) => {
                expanded(e).into_iter().map(unnamed).collect()
            }
            other => vec![other],
        });
    list.args = arguments.collect();
}

fn output_named(handler: &Handler, name: &Ident) -> Result<String> {
    let signature = handler.signature();
    let annotations = [OP_COLUMN, OLD_COLUMN].into_iter().filter(|_| signature.sets_op());
    let outputs: Vec<_> =
        signature.outputs().iter().map(|f| &**f.name()).chain(annotations).collect();
    match outputs.iter().find(|output| matches(name, output)) {
        Some(output) => Ok((*output).to_owned()),
        None => {
            let message = format!("{} has no output {name}", handler.name());
            Err(mistake(name.span, message, format!("its outputs are {}", outputs.join(", "))))
        }
    }
}

/// Visits the expressions of `node`, but not those of its subqueries.
fn for_own_exprs(node: &mut impl VisitMut, each: impl FnMut(&mut Expr)) {
    struct Own<F>(F, usize);
    impl<F: FnMut(&mut Expr)> VisitorMut for Own<F> {
        type Break = ();

        fn pre_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
            self.1 += 1;
            Continue(())
        }

        fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<()> {
            self.1 -= 1;
            Continue(())
        }

        fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
            (self.1 == 0).then(|| (self.0)(expr));
            Continue(())
        }
    }
    let _ = node.visit(&mut Own(each, 0));
}

/// Where a join handler's join has `a.x = b.x`, a bare `x` is `a.x`.
fn qualify_equated(select: &mut Select) {
    fn equated(condition: &Expr, found: &mut Vec<Vec<Ident>>) {
        match condition {
            Expr::Nested(inner) => equated(inner, found),
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                equated(left, found);
                equated(right, found);
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                let column = |parts: &[Ident]| parts.last().map(|name| fold(&name.value));
                if let (Expr::CompoundIdentifier(a), Expr::CompoundIdentifier(b)) =
                    (&**left, &**right)
                    && column(a) == column(b)
                {
                    found.push(a.clone());
                }
            }
            _ => {}
        }
    }
    let joins = select.from.iter().flat_map(|from| &from.joins);
    let conditions = joins.filter_map(|join| match &join.join_operator {
        JoinOperator::Join(JoinConstraint::On(on))
        | JoinOperator::Inner(JoinConstraint::On(on)) => Some(on),
        _ => None,
    });
    let mut columns = Vec::new();
    conditions.chain(&select.selection).for_each(|condition| equated(condition, &mut columns));
    let qualify = |expr: &mut Expr| {
        let Expr::Identifier(name) = expr else { return };
        let is_it = |parts: &&Vec<Ident>| fold(&parts[parts.len() - 1].value) == fold(&name.value);
        if let Some(parts) = columns.iter().find(is_it) {
            *expr = Expr::CompoundIdentifier(
                [&parts[..parts.len() - 1], std::slice::from_ref(name)].concat(),
            );
        }
    };
    for_own_exprs(select, qualify);
}
