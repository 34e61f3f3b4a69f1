//! Helpers over sqlparser's syntax tree.

use std::ops::ControlFlow;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::parser::{CopyToSource, Statement as Tree};
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, Ident, ObjectName, ObjectNamePart, Query, SelectItem,
    SetExpr, Spanned, TableFactor, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::tokenizer::Span;

pub type Flow = ControlFlow<DataFusionError>;

pub fn flow(result: Result<()>) -> Flow {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

/// Visits DataFusion's own kinds of statement as well as sqlparser's.
pub fn visit(
    tree: &mut Tree,
    visitor: &mut impl VisitorMut<Break = DataFusionError>,
) -> Result<()> {
    let flow = match tree {
        Tree::Statement(statement) => statement.visit(visitor),
        Tree::Explain(explain) => return visit(&mut explain.statement, visitor),
        Tree::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(name) => visitor.pre_visit_relation(name),
        },
        Tree::CreateExternalTable(_) | Tree::Reset(_) => ControlFlow::Continue(()),
    };
    flow.break_value().map_or(Ok(()), Err)
}

pub fn for_each_expr(tree: &mut Tree, each: &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<()> {
    struct Exprs<'a>(&'a mut dyn FnMut(&mut Expr) -> Result<()>);
    impl VisitorMut for Exprs<'_> {
        type Break = DataFusionError;

        fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
            flow((self.0)(expr))
        }
    }
    visit(tree, &mut Exprs(each))
}

/// Where the function `name` is first called.
pub fn first_call(tree: &Tree, name: &str) -> Span {
    let mut found = None;
    let _ = for_each_expr(&mut tree.clone(), &mut |expr| {
        if matches!(expr, Expr::Function(call) if bare(&call.name).is_some_and(|n| matches(n, name)))
        {
            found.get_or_insert(expr.span());
        }
        Ok(())
    });
    found.unwrap_or(Span::empty())
}

pub fn bare(name: &ObjectName) -> Option<&Ident> {
    match name.0.as_slice() {
        [ObjectNamePart::Identifier(ident)] => Some(ident),
        _ => None,
    }
}

pub fn fold(name: &str) -> String {
    name.to_lowercase()
}

/// Whether `ident` can mean `name`: in any letter case, unless it is quoted.
pub fn matches(ident: &Ident, name: &str) -> bool {
    ident.value == name || ident.quote_style.is_none() && fold(&ident.value) == fold(name)
}

/// The name that DataFusion gives `ident`.
pub fn normalized(ident: &Ident, normalize: bool) -> String {
    match normalize && ident.quote_style.is_none() {
        true => ident.value.to_ascii_lowercase(),
        false => ident.value.clone(),
    }
}

/// A table function's name, and its argument if that is one name, as in `delta(t)`.
pub fn table_call(factor: &TableFactor) -> Option<(&Ident, Option<&Ident>)> {
    let TableFactor::Table { name, args: Some(call), .. } = factor else { return None };
    let argument = match call.args.as_slice() {
        [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Identifier(argument)))] => Some(argument),
        _ => None,
    };
    Some((bare(name)?, argument))
}

/// The name that qualifies a table's columns.
pub fn name_of(table: &TableFactor) -> Option<Ident> {
    use TableFactor::{Derived, NestedJoin, Table};
    match table {
        Table { alias: Some(alias), .. }
        | Derived { alias: Some(alias), .. }
        | NestedJoin { alias: Some(alias), .. } => Some(alias.name.clone()),
        Table { name, args: None, .. } => name.0.last()?.as_ident().cloned(),
        _ => {
            let (function, relation) = table_call(table)?;
            relation
                .filter(|_| matches(function, "delta") || matches(function, "previous"))
                .cloned()
        }
    }
}

/// An argument's value, and its name if it is written `name => value`.
pub fn argument(written: &FunctionArg) -> Option<(Option<&Ident>, &Expr)> {
    let (name, value) = match written {
        FunctionArg::Unnamed(value) => (None, value),
        FunctionArg::Named { name, arg, .. }
        | FunctionArg::ExprNamed { name: Expr::Identifier(name), arg, .. } => (Some(name), arg),
        FunctionArg::ExprNamed { .. } => return None,
    };
    let FunctionArgExpr::Expr(value) = value else { return None };
    Some((name, value))
}

/// The `x` of `$x`.
pub fn placeholder(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(value) => match &value.value {
            Value::Placeholder(id) => id.strip_prefix('$'),
            _ => None,
        },
        _ => None,
    }
}

/// The rows of expressions that a query's SELECTs and VALUES give, up to any `*`.
pub fn output_rows(query: &Query) -> Vec<Vec<&Expr>> {
    fn of_body(body: &SetExpr) -> Vec<Vec<&Expr>> {
        match body {
            SetExpr::Select(select) => {
                let exprs = select.projection.iter().map_while(|item| match item {
                    SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => {
                        Some(expr)
                    }
                    _ => None,
                });
                vec![exprs.collect()]
            }
            SetExpr::Values(values) => values.rows.iter().map(|row| row.iter().collect()).collect(),
            SetExpr::Query(query) => of_body(&query.body),
            SetExpr::SetOperation { left, right, .. } => [of_body(left), of_body(right)].concat(),
            _ => Vec::new(),
        }
    }
    of_body(&query.body)
}
