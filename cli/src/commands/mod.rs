//! One file a subcommand.

mod check;
mod diff;
mod generate;
mod identify;
mod import;
mod lookup;
mod pin;
mod plan;
mod show;
mod warm;

use std::io::Write;

use crate::args::Command;
use crate::io::output::Outcome;
use crate::io::progress;

pub fn run(command: Command, out: &mut impl Write) -> Outcome {
    progress::now(match command {
        Command::Plan(_) => "planning",
        Command::Pin(_) => "pinning",
        Command::Identify(_) => "trying dialects",
        Command::Diff(_) => "comparing",
        Command::Lookup(_) => "looking up",
        _ => "reading",
    });
    let _lock = match &command {
        Command::Plan(arguments) => arguments.destination.lock(),
        Command::Pin(arguments) => arguments.destination.lock(),
        Command::Import(arguments) => arguments.destination.lock(),
        _ => None,
    };
    match command {
        Command::Lookup(arguments) => lookup::run(&arguments, out),
        Command::Check(arguments) => check::run(&arguments, out),
        Command::Show(arguments) => show::run(&arguments, out),
        Command::Diff(arguments) => diff::run(&arguments, out),
        Command::Plan(arguments) => plan::run(&arguments, out),
        Command::Import(arguments) => import::run(&arguments, out),
        Command::Pin(arguments) => pin::run(&arguments, out),
        Command::Identify(arguments) => identify::run(&arguments, out),
        Command::Warm(arguments) => warm::run(&arguments, out),
        Command::Generate { directory } => generate::run(&directory),
    }
}
