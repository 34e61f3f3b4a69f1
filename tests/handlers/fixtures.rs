//! Handlers of every kind, for the tests and for `slt/`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, StructArray};
use datafusion::arrow::datatypes::DataType::{Float64, Int64, Utf8};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::{Result, exec_err};
use rex_sql::Session;
use rex_sql::handlers::{
    ANY, AggregateState, Annotation, Deltas, Emitted, Handler, Signature, State,
};

use crate::support::Setup;

/// With several threads, all handler state is also saved and restored in every iteration.
pub fn session(setup: Setup) -> Session {
    let session = setup.session();
    session.set("rex.reload_handlers", &(setup.threads > 1).to_string()).unwrap();
    all().into_iter().for_each(|handler| session.register_handler(handler).unwrap());
    session
}

pub fn all() -> Vec<Handler> {
    [scalars(), tables(), aggregates(), composables(), joins(), whiles()].concat()
}

fn integers(batch: &RecordBatch, at: usize) -> &Int64Array {
    batch.column(at).as_primitive::<Int64Type>()
}

fn scalars() -> Vec<Handler> {
    let signature = Signature::new(&[("n", Int64), ("factor", Int64)], &[("product", Int64)]);
    let signature = signature.with_default("factor", 2_i64).deterministic();
    let times = |batch: &RecordBatch| {
        let pairs = integers(batch, 0).iter().zip(integers(batch, 1));
        Ok(Arc::new(pairs.map(|(a, b)| Some(a? * b?)).collect::<Int64Array>()) as ArrayRef)
    };
    let one = Signature::new(&[("n", Int64)], &[("share", Int64)]).deterministic();
    let share = |batch: &RecordBatch| {
        let shares = integers(batch, 0).try_unary::<_, Int64Type, _>(|n| match n {
            0 => exec_err!("0 has no share"),
            n => Ok(100 / n),
        });
        Ok(Arc::new(shares?) as ArrayRef)
    };
    vec![Handler::scalar("Times", signature, times), Handler::scalar("share_of_100", one, share)]
}

fn tables() -> Vec<Handler> {
    let counting = Signature::new(&[("n", Int64)], &[("i", Int64), ("Square", Int64)]);
    let count = |name, signature| {
        Handler::table_by_row(name, signature, |delta, output| {
            let n = delta.row.get::<i64>(0).unwrap_or(0);
            (1..=n).for_each(|i| output.insert((i, i * i)));
            Ok(())
        })
    };
    let annotating = [("value", ANY), ("_op", Utf8)];
    let annotating = Signature::new(&[("value", ANY), ("op", Utf8)], &annotating).deterministic();
    let annotate = Handler::table_by_row("annotate", annotating, |delta, output| {
        let value = vec![delta.row[0].clone()];
        match &*delta.row[1].to_string() {
            "same" if delta.op == Annotation::Delete => output.delete(value),
            "insert" | "same" => output.insert(value),
            "delete" => output.delete(value),
            "adjust" => output.adjust(value),
            _ => output.replace((0_i64,), value),
        }
        Ok(())
    });
    let naming = Signature::new(&[("value", ANY)], &[("op", Utf8), ("_op", Utf8)]).deterministic();
    let op_of = Handler::table_by_row("op_of", naming, |delta, output| {
        output.insert((delta.op.as_str(),));
        Ok(())
    });
    let upto = count("upto", counting.clone().deterministic());
    vec![upto, count("volatile_upto", counting), annotate, op_of]
}

/// `sum`, in the batch form.
#[derive(Default)]
struct Total(Vec<i64>);

impl Total {
    fn add(&mut self, rows: &RecordBatch, groups: &[u32], sign: i64) {
        for (value, &group) in integers(rows, 0).iter().zip(groups) {
            self.0[group as usize] += sign * value.unwrap_or(0);
        }
    }
}

impl AggregateState for Total {
    fn update(&mut self, deltas: &Deltas) -> Result<Emitted> {
        self.0.resize(deltas.group_count, 0);
        self.add(
            &deltas.rows,
            &deltas.groups,
            if deltas.op == Annotation::Delete { -1 } else { 1 },
        );
        deltas.old.iter().for_each(|old| self.add(old, &deltas.groups, -1));
        Ok(Emitted::default())
    }

    fn result(&mut self, groups: &[u32]) -> Result<Emitted> {
        let sums = groups.iter().map(|&group| self.0.get(group as usize).copied().unwrap_or(0));
        Ok(Emitted::new(groups.to_vec(), vec![Arc::new(Int64Array::from_iter_values(sums))]))
    }
}

impl State for Total {
    fn save(&self) -> Result<Vec<RecordBatch>> {
        let sums: ArrayRef = Arc::new(Int64Array::from(self.0.clone()));
        Ok(vec![RecordBatch::try_from_iter([("sums", sums)])?])
    }

    fn restore(&mut self, saved: Vec<RecordBatch>) -> Result<()> {
        self.0 = integers(&saved[0], 0).values().to_vec();
        Ok(())
    }
}

fn aggregates() -> Vec<Handler> {
    let one = || Signature::new(&[("n", Int64)], &[("n", Int64)]);
    let top_two = Handler::aggregate_by_key(
        "top_two",
        Signature::new(&[("n", Int64)], &[("place", Int64), ("n", Int64)]),
        |rows, delta, _| {
            delta.apply_to(rows);
            Ok(())
        },
        |rows, output| {
            let mut values: Vec<i64> = rows.iter().filter_map(|row| row.get(0).ok()).collect();
            values.sort_unstable_by(|a, b| b.cmp(a));
            (1..=2_i64).zip(values).for_each(|row| output.insert(row));
            Ok(())
        },
    );
    // Gives the sum of each two rows as soon as it has them.
    let in_pairs = Handler::aggregate_by_key(
        "in_pairs",
        one(),
        |held, delta, output| {
            match held.pop() {
                Some(first) => output.insert((first.get::<i64>(0)? + delta.row.get::<i64>(0)?,)),
                None => held.push(delta.row),
            }
            Ok(())
        },
        |held, output| {
            held.iter().for_each(|row| output.insert(row.clone()));
            Ok(())
        },
    );
    // Tells what it is given, as text.
    let log = Handler::aggregate_by_key(
        "log",
        Signature::new(&[("n", Int64)], &[("heard", Utf8)]),
        |heard, delta, _| {
            let old = delta.old.map_or(String::new(), |old| format!(" for {}", old[0]));
            heard.push((&*format!("{} {}{old}", delta.op.as_str(), delta.row[0]),).into());
            Ok(())
        },
        |heard, output| {
            let mut heard: Vec<_> = heard.iter().map(|row| row[0].to_string()).collect();
            heard.sort();
            output.insert((&*heard.join(", "),));
            Ok(())
        },
    );
    vec![Handler::aggregate("total", one(), |_| Ok(Total::default())), top_two, in_pairs, log]
}

/// An aggregate that keeps its rows, and gives some of their sorted values.
fn picking(name: &str, signature: Signature, pick: fn(&[i64]) -> &[i64]) -> Handler {
    Handler::aggregate_by_key(
        name,
        signature,
        |rows, delta, _| {
            delta.apply_to(rows);
            Ok(())
        },
        move |rows, output| {
            let mut values: Vec<i64> = rows.iter().filter_map(|row| row.get(0).ok()).collect();
            values.sort_unstable();
            pick(&values).iter().for_each(|&value| output.insert((value,)));
            Ok(())
        },
    )
}

fn composables() -> Vec<Handler> {
    let one = || Signature::new(&[("n", Int64)], &[("n", Int64)]);
    let total = || Handler::aggregate("parted_total", one(), |_| Ok(Total::default()));
    let counted = Signature::new(&[("n", Int64), ("count", Int64)], &[("n", Int64)]);
    let multiply = Handler::table_by_row("times", counted.deterministic(), |delta, output| {
        output.insert((delta.row.get::<i64>(0)? * delta.row.get::<i64>(1)?,));
        Ok(())
    });
    let least_two = || picking("least_two", one(), |all| &all[..all.len().min(2)]);
    vec![
        total().with_parts(total(), total()).with_multiply(multiply),
        least_two().with_parts(least_two(), least_two()),
        picking("middle", one().deterministic(), |all| {
            &all[all.len() / 2..all.len().min(all.len() / 2 + 1)]
        }),
    ]
}

fn joins() -> Vec<Handler> {
    // The standard join, written as the paper's second join handler.
    let outputs = [("a", Int64), ("b", Int64), ("_op", Utf8)];
    let signature = Signature::new(&[("a", Int64)], &outputs).with_bucket(&[("b", Int64)]);
    let pairs = Handler::combine("pairs", signature, |left: &Deltas, right: &Deltas| {
        let columns = |left: &RecordBatch, right: &RecordBatch| {
            vec![Arc::clone(left.column(0)), Arc::clone(right.column(0))]
        };
        let op = if left.op == Annotation::Insert { right.op } else { left.op };
        let mut emitted =
            Emitted::new(left.groups.to_vec(), columns(&left.rows, &right.rows)).with_op(op);
        if op == Annotation::Replace {
            let old = |side: &Deltas| side.old.clone().unwrap_or(side.rows.clone());
            let old = RecordBatch::try_from_iter(
                ["a", "b"].into_iter().zip(columns(&old(left), &old(right))),
            )?;
            emitted.columns.push(Arc::new(StructArray::from(old)));
        }
        Ok(emitted)
    });
    vec![pairs]
}

fn whiles() -> Vec<Handler> {
    let signature = Signature::new(&[("cap", Float64)], &[("sum", Float64)]);
    let add = Handler::using_by_key(
        "add",
        signature.with_default("cap", f64::INFINITY),
        |stored, delta| {
            let held = stored.as_ref().map_or(Ok(0.0), |row| row.get(0))?;
            let (value, cap): (f64, f64) = (delta.row.get(0)?, delta.row.get(1)?);
            *stored = match delta.op {
                Annotation::Delete => None,
                Annotation::Adjust => Some(((held + value).min(cap),).into()),
                _ if value > cap => return exec_err!("{value} is over the cap"),
                _ => Some((value,).into()),
            };
            Ok(())
        },
    );
    let least = Handler::using_by_key("least_row", Signature::new(&[], &[]), |stored, delta| {
        if stored.as_ref().is_none_or(|stored| delta.row[..] < stored[..]) {
            *stored = Some(delta.row);
        }
        Ok(())
    });
    vec![add, least]
}
