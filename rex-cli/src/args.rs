//! The command line.

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::path::PathBuf;

use clap::{Parser, Subcommand};

use crate::output::{Destination, Format};
use crate::serve::ServeArgs;
use crate::worker::WorkerArgs;

/// Iterative algorithms as plain SQL: runs files or -c statements, and with neither, a shell.
#[derive(Parser)]
#[command(name = "rex", version, after_help = EXAMPLE)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub struct Args {
    #[command(subcommand)]
    pub command: Option<Command>,

    /// RQL scripts, run in order
    #[arg(value_name = "FILE.rql")]
    pub files: Vec<PathBuf>,

    /// Statements, run after any files
    #[arg(short = 'c', value_name = "SQL", allow_hyphen_values = true)]
    pub commands: Vec<String>,

    #[command(flatten)]
    pub options: Options,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a bundled algorithm; with no name, list them
    Run(RunArgs),
    /// Serve Flight SQL, for JDBC and ADBC clients
    Serve(ServeArgs),
    /// Take part in the queries of commands that are given --workers
    Worker(WorkerArgs),
}

#[derive(clap::Args)]
pub struct RunArgs {
    /// Its name, or the path of an RQL file of your own
    pub algorithm: Option<String>,

    /// Print its RQL instead of running it
    #[arg(long, requires = "algorithm")]
    pub show: bool,

    #[command(flatten)]
    pub options: Options,
}

#[derive(clap::Args)]
pub struct EngineOptions {
    /// A file, folder, glob or object-store URL as a table; 'NAME(a,b)=PATH' names its leading columns
    #[arg(short, long = "table", value_name = "NAME=PATH", value_parser = table)]
    pub tables: Vec<Table>,

    /// How to read a table's files, in the place of a guess; SHOW CREATE TABLE NAME gives those
    #[arg(long = "read", value_name = "NAME.OPTION=VALUE", value_parser = assignment)]
    pub readings: Vec<(String, String)>,

    /// A setting, as with SET; for example rex.mode=no_delta
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = assignment)]
    pub settings: Vec<(String, String)>,

    #[command(flatten)]
    pub resources: Resources,

    /// Run queries on these workers
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', help_heading = CLUSTER)]
    pub workers: Vec<String>,

    /// The file that holds the workers' token; REX_CLUSTER_TOKEN does the same
    #[arg(long, value_name = "PATH", requires = "workers", help_heading = CLUSTER)]
    pub cluster_token_file: Option<PathBuf>,

    /// Use TLS, and check the workers' certificates against this PEM certificate
    #[arg(long, value_name = "PATH", requires = "workers", help_heading = CLUSTER)]
    pub cluster_ca: Option<PathBuf>,
}

const CLUSTER: &str = "Cluster";

#[derive(clap::Args)]
pub struct Resources {
    /// How many threads to use [default: one for each core]
    #[arg(long, value_name = "N")]
    pub threads: Option<NonZeroU16>,

    /// The most memory that queries may hold, such as 512M or 2G [default: most of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory_limit: Option<usize>,

    /// Where MapWrap and ReduceWrap find classes and Hadoop's jars, in Java's syntax
    #[arg(long, value_name = "PATH:...")]
    pub classpath: Option<OsString>,
}

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    pub engine: EngineOptions,

    /// The value of $NAME, typed by where it is used
    #[arg(short, long = "param", value_name = "NAME=VALUE", value_parser = assignment)]
    pub params: Vec<(String, String)>,

    /// How results are printed
    #[arg(long, value_enum, default_value_t = Format::Table)]
    pub format: Format,

    /// Write the last result to a .parquet, .csv, .tsv, .json, .arrow, .seq or .txt file or URL, all or nothing
    #[arg(short = 'o', value_name = "PATH", value_parser = Destination::parse)]
    pub output: Option<Destination>,

    /// Write a line of JSON as each iteration ends
    #[arg(long, value_name = "PATH")]
    pub stats: Option<PathBuf>,

    /// Save loops in this folder or object-store URL, so that the same command can resume
    #[arg(long, value_name = "DIR")]
    pub checkpoint: Option<String>,
}

const EXAMPLE: &str = "Examples:\n  rex run pagerank -t 'edges(src,dst)=links.txt.gz'\n  \
    rex -t 'edges(src,dst)=links.txt.gz' examples/pagerank.rql";

#[derive(Clone)]
pub struct Table {
    pub name: String,
    pub columns: Vec<String>,
    pub path: String,
}

fn assignment(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((name, value)) if !name.trim().is_empty() => {
            Ok((name.trim().to_owned(), value.to_owned()))
        }
        _ => Err("write a name, then =, then its value".to_owned()),
    }
}

fn table(text: &str) -> Result<Table, String> {
    let help = || "write NAME=PATH, or 'NAME(a,b)=PATH' to name its columns".to_owned();
    let (head, path) = assignment(text).map_err(|_| help())?;
    let (name, columns) = match head.split_once('(') {
        Some((name, list)) => {
            (name.trim(), list.strip_suffix(')').ok_or_else(help)?.split(',').collect())
        }
        None => (head.as_str(), Vec::new()),
    };
    let columns: Vec<_> =
        columns.into_iter().map(|column: &str| column.trim().to_owned()).collect();
    if name.is_empty() || path.is_empty() || columns.iter().any(String::is_empty) {
        return Err(help());
    }
    // A shell does not expand the ~ of NAME=~/file once it is quoted.
    let at_home = path.strip_prefix("~/").zip(std::env::home_dir());
    let path = at_home.map_or(path.clone(), |(rest, home)| home.join(rest).display().to_string());
    Ok(Table { name: name.to_owned(), columns, path })
}

pub fn size(text: &str) -> Result<usize, String> {
    let (number, unit) =
        text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T"]
        .iter()
        .position(|p| *p == unit.trim_end_matches('B').trim_end_matches('I'));
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => {
            Ok((number * 1024f64.powi(power as i32)) as usize)
        }
        _ => Err("write a size such as 512M or 2G".to_owned()),
    }
}
