//! Text files as people save them.

mod fuzz;
mod graphs;
mod layouts;
mod values;

use rex_sql::Session;

use crate::support::{DELTA, Sandbox, try_rows};

#[derive(Debug, Default, PartialEq)]
struct Table {
    /// The header and each row, with `|` between cells.
    lines: Vec<String>,
    types: String,
    notes: String,
    is_read_by_datafusion: bool,
}

/// `options` are as `SHOW CREATE TABLE` gives them, and `name` may be followed by `(a,b)`.
async fn read_in(
    session: &Session,
    name: &str,
    contents: &[u8],
    options: &str,
) -> Result<Table, String> {
    let (name, columns) = name.split_once('(').unwrap_or((name, ""));
    let columns: Vec<_> = columns.split([',', ')']).filter(|name| !name.is_empty()).collect();
    let options: Vec<_> = options.split(' ').filter_map(|option| option.split_once('=')).collect();
    let sandbox = Sandbox::new();
    sandbox.write(name, contents);
    let path = sandbox.path(name).display().to_string();
    let read = async {
        let notes = session.register_with("t", &path, &columns, &options).await?.join("\n");
        let frame = session.sql("SELECT * FROM t").await?;
        let fields = frame.schema().fields().clone();
        let plan = frame.clone().create_physical_plan().await?;
        let plan =
            rex_sql::datafusion::physical_plan::displayable(&*plan).indent(false).to_string();
        let names = Vec::from_iter(fields.iter().map(|field| field.name().clone()));
        let rows = try_rows(session, "SELECT * FROM t", &Default::default()).await?;
        Ok::<_, rex_sql::Error>(Table {
            lines: [names].into_iter().chain(rows).map(|row| row.join("|")).collect(),
            types: Vec::from_iter(fields.iter().map(|field| field.data_type().to_string()))
                .join(" "),
            is_read_by_datafusion: plan.contains("file_type=csv"),
            notes,
        })
    };
    read.await.map_err(|error| error.to_string())
}

async fn read(name: &str, contents: impl AsRef<[u8]>, options: &str) -> Table {
    let contents = contents.as_ref();
    let table = read_in(&DELTA.session(), name, contents, options).await;
    table.unwrap_or_else(|error| {
        panic!("{error}\n{}", contents[..contents.len().min(300)].escape_ascii())
    })
}

async fn assert_refused(name: &str, contents: impl AsRef<[u8]>, options: &str, cause: &str) {
    let error = read_in(&DELTA.session(), name, contents.as_ref(), options).await.unwrap_err();
    assert!(error.contains(cause) && error.contains(name.split('(').next().unwrap()), "{error}");
}
