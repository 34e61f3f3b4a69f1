//! After `RIGHT` or `FULL JOIN ... USING (id)`, a bare `id` is that of whichever side has one.
//! DataFusion takes the left one, and after any `USING` finds it ambiguous in `WHERE`.

use std::ops::ControlFlow::Continue;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::parser::Statement as Tree;
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArgumentList, FunctionArguments, Ident, JoinConstraint,
    JoinOperator, ObjectName, Query, ReplaceSelectElement, ReplaceSelectItem, Select, SelectItem,
    SetExpr, TableAlias, TableFactor, TableWithJoins, VisitMut, VisitorMut,
};

use super::tree::{self, Flow, bare, fold, matches, name_of};
use crate::logical::new_name;

pub fn merge_keys(tree: &mut Tree) -> Result<()> {
    struct Selects;
    impl VisitorMut for Selects {
        type Break = DataFusionError;

        fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
            if let SetExpr::Select(select) = &mut *query.body {
                for key in keys_of(select)
                    .iter()
                    .filter(|key| !key.tables.is_empty() && !key.is_output_of(select))
                {
                    key.put_into(&mut query.order_by);
                }
            }
            Continue(())
        }

        fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
            keys_of(select).iter().for_each(|key| key.put_into_select(select));
            Continue(())
        }
    }
    tree::visit(tree, &mut Selects)
}

struct Key {
    name: Ident,
    /// The table on the left of the first join that uses it, if that is one table.
    leftmost: Option<Ident>,
    /// The tables that may have it where the leftmost has no row.
    tables: Vec<Ident>,
}

fn keys_of(select: &mut Select) -> Vec<Key> {
    let mut keys = Vec::new();
    if select.from.iter().any(|from| {
        !from.joins.is_empty() || matches!(from.relation, TableFactor::NestedJoin { .. })
    }) {
        let may_name = !reads_into_subqueries(select);
        select.from.iter_mut().for_each(|from| gather(from, may_name, &mut keys));
    }
    keys
}

/// DataFusion lets a query read the tables inside a subquery that has no name.
fn reads_into_subqueries(select: &mut Select) -> bool {
    let tables = select.from.iter().flat_map(|from| {
        [&from.relation].into_iter().chain(from.joins.iter().map(|join| &join.relation))
    });
    let (names, mut found) = (Vec::from_iter(tables.filter_map(name_of)), false);
    for_own_exprs(select, &mut |expr| {
        if let Expr::CompoundIdentifier(parts) = expr {
            found |= !names.iter().any(|name| parts.iter().any(|part| matches(part, &name.value)));
        }
    });
    found
}

fn gather(from: &mut TableWithJoins, may_name: bool, keys: &mut Vec<Key>) {
    if let TableFactor::NestedJoin { table_with_joins, alias: None } = &mut from.relation {
        gather(table_with_joins, may_name, keys);
    }
    for (at, join) in from.joins.iter_mut().enumerate() {
        use JoinOperator::{FullOuter, Inner, Join, Left, LeftOuter, Right, RightOuter};
        let (condition, pads_left) = match &join.join_operator {
            Right(condition) | RightOuter(condition) | FullOuter(condition) => (condition, true),
            Join(condition) | Inner(condition) | Left(condition) | LeftOuter(condition) => {
                (condition, false)
            }
            _ => continue,
        };
        let JoinConstraint::Using(columns) = condition else { continue };
        let table = pads_left.then(|| named(&mut join.relation, may_name)).flatten();
        for name in columns.iter().filter_map(bare) {
            match keys.iter_mut().find(|key| key.is(name)) {
                Some(key) => key.tables.extend(table.clone()),
                None => keys.push(Key {
                    name: name.clone(),
                    leftmost: (at == 0).then(|| name_of(&from.relation)).flatten(),
                    tables: Vec::from_iter(table.clone()),
                }),
            }
        }
    }
}

/// A table function gets its own name, as an algorithm would anyway.
fn named(table: &mut TableFactor, may_name: bool) -> Option<Ident> {
    name_of(table).or_else(|| {
        let (alias, name) = match table {
            TableFactor::Table { alias, name, .. } => (alias, bare(name)?.clone()),
            TableFactor::Derived { alias, .. } if may_name => {
                (alias, Ident::with_quote('"', new_name("table")))
            }
            _ => return None,
        };
        *alias =
            Some(TableAlias { explicit: true, name: name.clone(), columns: Vec::new(), at: None });
        Some(name)
    })
}

impl Key {
    fn is(&self, name: &Ident) -> bool {
        let meant = |name: &Ident| match name.quote_style {
            Some(_) => name.value.clone(),
            None => fold(&name.value),
        };
        meant(name) == meant(&self.name)
    }

    fn is_output_of(&self, select: &Select) -> bool {
        select.projection.iter().any(|item| match item {
            SelectItem::UnnamedExpr(Expr::Identifier(name))
            | SelectItem::ExprWithAlias { alias: name, .. } => self.is(name),
            other => matches!(other, SelectItem::Wildcard(_)),
        })
    }

    fn merged(&self) -> Expr {
        let of = |table: &Ident| Expr::CompoundIdentifier(vec![table.clone(), self.name.clone()]);
        let first = self.leftmost.as_ref().map_or_else(|| Expr::Identifier(self.name.clone()), of);
        if self.tables.is_empty() {
            return first;
        }
        let all = [first].into_iter().chain(self.tables.iter().map(of));
        let args = all.map(|column| FunctionArg::Unnamed(column.into())).collect();
        let args = FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() };
        Expr::Function(Function {
            name: ObjectName::from(vec![Ident::new("coalesce")]),
            uses_odbc_syntax: false,
            parameters: FunctionArguments::None,
            args: FunctionArguments::List(args),
            filter: None,
            null_treatment: None,
            over: None,
            within_group: Vec::new(),
        })
    }

    fn put_into_select(&self, select: &mut Select) {
        self.put_into(&mut select.selection);
        if self.tables.is_empty() {
            return;
        }
        if !self.is_output_of(select) {
            self.put_into(&mut select.having);
            self.put_into(&mut select.qualify);
        }
        // DataFusion refuses the name `id` beside `b.id`.
        let is_taken = select.projection.iter().any(|item| {
            matches!(item, SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) if parts.last().is_some_and(|name| self.is(name)))
        });
        for item in &mut select.projection {
            match item {
                SelectItem::UnnamedExpr(Expr::Identifier(name)) if self.is(name) && !is_taken => {
                    *item = SelectItem::ExprWithAlias { expr: self.merged(), alias: name.clone() };
                }
                SelectItem::Wildcard(options) => {
                    self.put_into(&mut options.opt_replace);
                    let none = ReplaceSelectItem { items: Vec::new() };
                    let replaced = &mut options.opt_replace.get_or_insert(none).items;
                    if !replaced.iter().any(|one| self.is(&one.column_name)) {
                        let (expr, column_name) = (self.merged(), self.name.clone());
                        replaced.push(
                            ReplaceSelectElement { expr, column_name, as_keyword: true }.into(),
                        );
                    }
                }
                other => self.put_into(other),
            }
        }
        self.put_into(&mut select.distinct);
        self.put_into(&mut select.group_by);
        self.put_into(&mut select.named_window);
    }

    fn put_into(&self, part: &mut impl VisitMut) {
        for_own_exprs(part, &mut |expr| {
            if matches!(expr, Expr::Identifier(name) if self.is(name)) {
                *expr = self.merged();
            }
        });
    }
}

/// Subqueries are left alone, as their names are mostly their own.
fn for_own_exprs(part: &mut impl VisitMut, each: &mut dyn FnMut(&mut Expr)) {
    struct Exprs<'a>(&'a mut dyn FnMut(&mut Expr), usize);
    impl VisitorMut for Exprs<'_> {
        type Break = DataFusionError;

        fn pre_visit_query(&mut self, _: &mut Query) -> Flow {
            self.1 += 1;
            Continue(())
        }

        fn post_visit_query(&mut self, _: &mut Query) -> Flow {
            self.1 -= 1;
            Continue(())
        }

        fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
            if self.1 == 0 {
                (self.0)(expr);
            }
            Continue(())
        }
    }
    let _ = part.visit(&mut Exprs(each, 0));
}
