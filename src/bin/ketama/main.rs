//! The `ketama` command: arguments in, the library's answers out.

#![forbid(unsafe_code)]

mod args;
mod check;
mod diff;
mod generate;
mod identify;
mod import;
mod input;
mod lines;
mod log;
mod lookup;
mod output;
mod pin;
mod plan;
mod progress;
mod samples;
mod shares;
mod show;
mod svg;

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use clap::Parser;

use args::{Arguments, Command};
use output::{Failure, Outcome, Status, say};

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let mut out = BufWriter::with_capacity(64 << 10, progress::Stdout(io::stdout().lock()));
    progress::start();
    let outcome = run(command, &mut out).and_then(|status| Ok(out.flush().map(|()| status)?));
    progress::make_way();
    let status = match outcome {
        Ok(status) => status,
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Status::Success,
        Err(failure) => {
            say(format_args!("ketama: {failure}"));
            Status::Failure
        }
    };
    ExitCode::from(status as u8)
}

fn run(command: Command, out: &mut impl Write) -> Outcome {
    progress::now(match command {
        Command::Plan(_) => "planning",
        Command::Pin(_) => "pinning",
        Command::Identify(_) => "trying dialects",
        Command::Diff(_) => "comparing",
        Command::Lookup(_) => "looking up",
        _ => "reading",
    });
    match command {
        Command::Lookup(arguments) => lookup::run(&arguments, out),
        Command::Check(arguments) => check::run(&arguments, out),
        Command::Show(arguments) => show::run(&arguments, out),
        Command::Diff(arguments) => diff::run(&arguments, out),
        Command::Plan(arguments) => plan::run(&arguments, out),
        Command::Import(arguments) => import::run(&arguments, out),
        Command::Pin(arguments) => pin::run(&arguments, out),
        Command::Identify(arguments) => identify::run(&arguments, out),
        Command::Generate { directory } => generate::run(&directory),
    }
}
