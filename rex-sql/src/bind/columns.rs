//! What DataFusion's SELECT lists lack: repeated columns, hidden ones, and an implied `*`.

use std::collections::HashSet;
use std::ops::ControlFlow::Continue;

use datafusion::common::DataFusionError;
use datafusion::sql::parser::Statement as Tree;
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, ObjectName, Query, Select, SelectFlavor, SelectItem,
    SelectItemQualifiedWildcardKind as Qualifier, SetExpr, TableFactor, TableWithJoins, VisitorMut,
    WildcardAdditionalOptions,
};
use rex_core::{OLD_COLUMN, OP_COLUMN};

use super::tree::{self, Flow, bare, fold, matches, name_of, table_call};
use crate::syntax::quoted;

/// Begins a made-up column name. An ordinary one could capture a name in the query's ORDER BY.
pub const UNNAMED: &str = "#column";

/// Makes a bare `FROM t` give all columns, as in DuckDB. DataFusion would give none.
pub fn imply_wildcards(tree: &mut Tree) -> Result<(), DataFusionError> {
    struct Implied;
    impl VisitorMut for Implied {
        type Break = DataFusionError;

        fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
            if select.flavor == SelectFlavor::FromFirstNoSelect {
                select.flavor = SelectFlavor::Standard;
                select.projection = vec![SelectItem::Wildcard(Default::default())];
            }
            Continue(())
        }
    }
    tree::visit(tree, &mut Implied)
}

/// Gives a name of its own to each output column of a base or step that might repeat another's.
pub fn allow_repeats(query: &mut Query) {
    fn in_body(body: &mut SetExpr) {
        match body {
            SetExpr::Select(select) => rename_repeats(&mut select.projection),
            SetExpr::Query(query) => in_body(&mut query.body),
            SetExpr::SetOperation { left, right, .. } => {
                in_body(left);
                in_body(right);
            }
            _ => {}
        }
    }
    in_body(&mut query.body);
}

fn rename_repeats(items: &mut [SelectItem]) {
    let written = |item: &SelectItem| match item {
        SelectItem::ExprWithAlias { alias: name, .. }
        | SelectItem::UnnamedExpr(Expr::Identifier(name)) => Some(fold(&name.value)),
        SelectItem::UnnamedExpr(Expr::CompoundIdentifier(parts)) => {
            parts.last().map(|p| fold(&p.value))
        }
        _ => None,
    };
    let has_wildcard = items
        .iter()
        .any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
    let mut seen = HashSet::new();
    for (at, item) in items.iter_mut().enumerate() {
        let may_clash = has_wildcard && matches!(item, SelectItem::UnnamedExpr(_));
        if written(item).is_some_and(|name| name == OP_COLUMN || seen.insert(name) && !may_clash) {
            continue;
        }
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
            let name = format!("{UNNAMED}{}", at + 1);
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(name) };
        }
    }
}

/// Keeps `_op` and `_old` of `delta(name)` out of `*`. Tells whether the statement reads either;
/// if not, they need not exist.
pub fn hide_annotations(tree: &mut Tree) -> bool {
    let is_annotation = |name: &Ident| matches(name, OP_COLUMN) || matches(name, OLD_COLUMN);
    let mut is_read = false;
    let _ = tree::for_each_expr(tree, &mut |expr| {
        is_read |= match expr {
            Expr::Identifier(name) => is_annotation(name),
            Expr::CompoundIdentifier(parts) => parts.iter().any(is_annotation),
            Expr::CompoundFieldAccess { .. } => fold(&expr.to_string()).contains(OLD_COLUMN),
            _ => false,
        };
        Ok(())
    });
    is_read && tree::visit(tree, &mut Hider).is_ok()
}

struct Hider;

/// Each table of a FROM clause: its name if it has one, and whether it is a `delta(...)`.
fn tables(from: &TableWithJoins, found: &mut Vec<(Option<ObjectName>, bool)>) {
    for factor in [&from.relation].into_iter().chain(from.joins.iter().map(|join| &join.relation)) {
        if let TableFactor::NestedJoin { table_with_joins, alias: None } = factor {
            tables(table_with_joins, found);
            continue;
        }
        let is_delta = table_call(factor).is_some_and(|(function, _)| matches(function, "delta"));
        // DataFusion's `name.*` wants the schema too, if FROM has it.
        let name = match factor {
            TableFactor::Table { name, alias: None, args: None, .. } => Some(name.clone()),
            _ => name_of(factor).map(|name| vec![name].into()),
        };
        found.push((name, is_delta));
    }
}

fn exclude_annotations(options: &mut WildcardAdditionalOptions) {
    let mut names = match options.opt_exclude.take() {
        Some(ExcludeSelectItem::Single(name)) => vec![name],
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => Vec::new(),
    };
    names.extend([OP_COLUMN, OLD_COLUMN].map(|name| ObjectName::from(vec![quoted(name)])));
    options.opt_exclude = Some(ExcludeSelectItem::Multiple(names));
}

impl VisitorMut for Hider {
    type Break = DataFusionError;

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        let mut from = Vec::new();
        select.from.iter().for_each(|joined| tables(joined, &mut from));
        let deltas: Vec<_> = from
            .iter()
            .filter(|table| table.1)
            .filter_map(|table| bare(table.0.as_ref()?))
            .collect();
        let names: Option<Vec<_>> = from.iter().map(|table| table.0.clone()).collect();
        // Unqualified, the excluded names would be ambiguous between two deltas.
        let by_table = |item| match (item, &names) {
            (SelectItem::Wildcard(options), Some(names)) if deltas.len() > 1 => (names
                .iter()
                .cloned())
            .map(|name| SelectItem::QualifiedWildcard(Qualifier::ObjectName(name), options.clone()))
            .collect(),
            (item, _) => vec![item],
        };
        select.projection =
            std::mem::take(&mut select.projection).into_iter().flat_map(by_table).collect();
        for item in &mut select.projection {
            match item {
                SelectItem::Wildcard(options) if !deltas.is_empty() => exclude_annotations(options),
                SelectItem::QualifiedWildcard(Qualifier::ObjectName(table), options)
                    if bare(table).is_some_and(|table| {
                        deltas.iter().any(|d| fold(&d.value) == fold(&table.value))
                    }) =>
                {
                    exclude_annotations(options);
                }
                _ => {}
            }
        }
        Continue(())
    }
}
