//! The `rex` command.

mod algorithms;
mod args;
mod checkpoint;
mod engine;
mod failure;
mod network;
mod output;
mod pages;
mod progress;
mod runner;
mod serve;
mod shell;
mod worker;

use std::ffi::OsString;
use std::io::IsTerminal;

use clap::Parser;
use rex_flight::Unpack;
use rex_sql::handlers::Handler;

use self::args::{Args, Command};
use self::failure::Failure;
use self::runner::{Runner, Script};

/// What the program that holds the command adds to it.
#[derive(Default)]
struct Extras {
    handlers: Vec<Handler>,
    unpack: Option<Unpack>,
}

/// Runs the command, whose name is the first of `arguments`, and gives its exit status.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    main_with_handlers(arguments, Vec::new())
}

/// As [`main`], with handlers that its queries can call, also when it is a worker.
pub fn main_with_handlers(
    arguments: impl IntoIterator<Item = OsString>,
    handlers: Vec<Handler>,
) -> u8 {
    start(arguments, &Extras { handlers, unpack: None })
}

#[doc(hidden)]
pub fn main_in_python(arguments: impl IntoIterator<Item = OsString>, unpack: Unpack) -> u8 {
    start(arguments, &Extras { handlers: Vec::new(), unpack: Some(unpack) })
}

/// Enough for the deepest statement that is allowed.
const PLANNING_STACK_BYTES: usize = 256 << 20;

fn start(arguments: impl IntoIterator<Item = OsString>, extras: &Extras) -> u8 {
    let args = match Args::try_parse_from(arguments) {
        Ok(args) => args,
        Err(error) => {
            let _ = error.print();
            return if error.use_stderr() { failure::USAGE } else { 0 };
        }
    };
    let outcome = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(PLANNING_STACK_BYTES);
        thread.spawn_scoped(scope, || run(&args, extras)).map(|thread| thread.join())
    });
    match outcome {
        Ok(Ok(Ok(()))) => 0,
        Ok(Ok(Err(failure))) => failure.report(),
        // The panic has been printed, and this is the status that it gives any Rust program.
        Ok(Err(_)) => 101,
        Err(error) => Failure::from(error).report(),
    }
}

fn run(args: &Args, extras: &Extras) -> Result<(), Failure> {
    match &args.command {
        Some(Command::Run(args)) => return algorithms::run(args, extras),
        Some(Command::Serve(args)) => return serve::run(args, extras),
        Some(Command::Worker(args)) => return worker::run(args, extras),
        None => {}
    }
    let options = &args.options;
    let mut scripts =
        args.files.iter().map(|path| Script::read(path)).collect::<Result<Vec<_>, _>>()?;
    scripts.extend(args.commands.iter().map(|text| Script { name: None, text: text.clone() }));
    if scripts.is_empty() && std::io::stdin().is_terminal() {
        if options.output.is_some() {
            return Err(Failure::Usage("-o needs a file or -c; in the shell, use COPY".to_owned()));
        }
        if options.checkpoint.is_some() {
            return Err(Failure::Usage(
                "--checkpoint needs a file or -c, which can be run again".to_owned(),
            ));
        }
        return shell::run(&Runner::new(options, extras, true)?);
    }
    if scripts.is_empty() {
        let text = std::io::read_to_string(std::io::stdin());
        let text =
            text.map_err(|error| Failure::Usage(format!("cannot read the script: {error}")))?;
        scripts.push(Script { name: None, text });
    }
    Runner::new(options, extras, false)?.run(&scripts, options.output.as_ref())
}
