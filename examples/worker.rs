//! The `rex` command with a handler of your own. Run the same build as workers and as requestor:
//!
//! ```sh
//! worker worker --listen 127.0.0.1:50061 &
//! worker --workers 127.0.0.1:50061 -t 'edges(src,dst)=examples/links.csv' -c "
//!   WITH heat (id, level) AS (SELECT DISTINCT src, 1 FROM edges)
//!   UNION UNTIL FIXPOINT BY id OR AFTER 12 ITERATIONS (
//!     SELECT e.dst, lifetime_sum(heat.level) % 1009
//!     FROM heat JOIN edges e ON e.src = heat.id GROUP BY e.dst)"
//! ```

use std::process::ExitCode;

use rex_sql::datafusion::arrow::datatypes::DataType::Int64;
use rex_sql::handlers::{Annotation, Handler, Row, Signature};

/// Adds up every value that a group has ever been given, and takes none back.
fn lifetime_sum() -> Handler {
    let total = |state: &[Row]| state.first().map_or(Ok(0), |row| row.get::<i64>(0));
    Handler::aggregate_by_key(
        "lifetime_sum",
        Signature::new(&[("value", Int64)], &[("total", Int64)]),
        move |state, delta, _| {
            if delta.op != Annotation::Delete {
                let value = delta.row.get::<i64>(0).unwrap_or(0);
                *state = vec![(total(state)?.wrapping_add(value),).into()];
            }
            Ok(())
        },
        move |state, output| {
            output.insert((total(state)?,));
            Ok(())
        },
    )
}

fn main() -> ExitCode {
    ExitCode::from(rex_cli::main_with_handlers(std::env::args_os(), vec![lifetime_sum()]))
}
