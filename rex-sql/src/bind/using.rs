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

use super::tree::{self, Flow, bare, fold};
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
    select.from.iter_mut().for_each(|from| gather(from, &mut keys));
    keys
}

fn gather(from: &mut TableWithJoins, keys: &mut Vec<Key>) {
    if let TableFactor::NestedJoin { table_with_joins, alias: None } = &mut from.relation {
        gather(table_with_joins, keys);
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
        let table = pads_left.then(|| name_of(&mut join.relation)).flatten();
        for name in columns.iter().filter_map(bare) {
            match keys.iter_mut().find(|key| key.is(name)) {
                Some(key) => key.tables.extend(table.clone()),
                None => keys.push(Key {
                    name: name.clone(),
                    leftmost: (at == 0).then(|| name_of(&mut from.relation)).flatten(),
                    tables: Vec::from_iter(table.clone()),
                }),
            }
        }
    }
}

fn name_of(table: &mut TableFactor) -> Option<Ident> {
    use TableFactor::{Derived, Function, NestedJoin, Table};
    match table {
        Table { name, alias: None, args: None, .. } => name.0.last()?.as_ident().cloned(),
        NestedJoin { alias: None, .. } => None,
        Table { alias, .. }
        | Derived { alias, .. }
        | Function { alias, .. }
        | NestedJoin { alias, .. } => {
            let name = Ident::with_quote('"', new_name("table"));
            let own = TableAlias { explicit: true, name, columns: Vec::new(), at: None };
            Some(alias.get_or_insert(own).name.clone())
        }
        _ => None,
    }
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
        for item in &mut select.projection {
            match item {
                SelectItem::UnnamedExpr(Expr::Identifier(name)) if self.is(name) => {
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

    /// Subqueries are left alone, as the name is mostly their own.
    fn put_into(&self, part: &mut impl VisitMut) {
        struct Names<'a>(&'a Key, usize);
        impl VisitorMut for Names<'_> {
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
                if matches!(expr, Expr::Identifier(name) if self.1 == 0 && self.0.is(name)) {
                    *expr = self.0.merged();
                }
                Continue(())
            }
        }
        let _ = part.visit(&mut Names(self, 0));
    }
}
