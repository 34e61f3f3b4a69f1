//! `rex run`: finding, describing and checking an algorithm.

use std::fmt::Write as _;
use std::io::Write;
use std::path::Path;

use rex_sql::{Algorithm, Declared};

use crate::Extras;
use crate::args::{Options, RunArgs};
use crate::failure::Failure;
use crate::runner::{Runner, Script};

pub fn run(args: &RunArgs, extras: &Extras) -> Result<(), Failure> {
    let Some(name) = &args.algorithm else {
        let all: Vec<_> = Algorithm::bundled().iter().map(describe).collect();
        return Ok(std::io::stdout().write_all(all.join("\n").as_bytes())?);
    };
    let own;
    let algorithm = match Algorithm::bundled().iter().find(|a| a.name().eq_ignore_ascii_case(name))
    {
        Some(bundled) => bundled,
        None if name.contains(['.', '/']) => {
            let script = Script::read(Path::new(name))?;
            own = Algorithm::new(name, &script.text).map_err(|e| Failure::from(e).within(name))?;
            &own
        }
        None => {
            let names = list(Algorithm::bundled().iter().map(Algorithm::name));
            return Err(Failure::Usage(format!(
                "there is no algorithm {name}; try one of {names}"
            )));
        }
    };
    if args.show {
        return Ok(std::io::stdout().write_all(algorithm.source().as_bytes())?);
    }
    check_names(algorithm, &args.options)?;
    let (name, text) = (Some(algorithm.name().to_owned()), algorithm.source().to_owned());
    Runner::new(&args.options, extras, false)?
        .run(&[Script { name, text }], args.options.output.as_ref())
}

/// A misspelt name would leave a default in force without a word.
fn check_names(algorithm: &Algorithm, options: &Options) -> Result<(), Failure> {
    let (tables, parameters) = (algorithm.tables(), algorithm.parameters());
    let mut given = options.params.iter().map(|(name, _)| name.trim_start_matches('$'));
    let parameter = given.find(|name| parameters.iter().all(|known| known.name != *name));
    let mut given = options.engine.tables.iter().map(|table| &*table.name);
    let table =
        given.find(|name| !tables.iter().any(|known| known.name.eq_ignore_ascii_case(name)));
    let (kind, name) = match (parameter, table) {
        _ if tables.is_empty() && parameters.is_empty() => return Ok(()),
        (Some(name), _) => ("parameter", name),
        (_, Some(name)) if !tables.is_empty() => ("table", name),
        _ => return Ok(()),
    };
    let usage = describe(algorithm);
    Err(Failure::Usage(format!(
        "{} has no {kind} {name}\n\n{}",
        algorithm.name(),
        usage.trim_end()
    )))
}

fn describe(algorithm: &Algorithm) -> String {
    let tables = algorithm.tables().iter().map(|table| {
        let column =
            |c: &Declared| c.default.as_ref().map_or(c.name.clone(), |_| format!("[{}]", c.name));
        let usage = format!("-t {}({})", table.name, list(table.columns.iter().map(column)));
        (if table.is_optional { format!("[{usage}]") } else { usage }, &table.about)
    });
    let parameters = algorithm.parameters().iter().map(|parameter| {
        let usage = match parameter.default.as_deref() {
            None => format!("-p {}=VALUE", parameter.name),
            Some("NULL") => format!("[-p {}=VALUE]", parameter.name),
            Some(default) => format!("[-p {}={default}]", parameter.name),
        };
        (usage, &parameter.about)
    });
    let summary = algorithm.summary().lines().next().unwrap_or_default();
    let mut text = format!("{}: {summary}\n", algorithm.name());
    for (usage, about) in tables.chain(parameters) {
        let _ = writeln!(text, "{}", format!("    {usage:<34} {about}").trim_end());
    }
    text
}

fn list(items: impl Iterator<Item = impl Into<String>>) -> String {
    items.map(Into::into).collect::<Vec<String>>().join(", ")
}
