//! The `ketama` command: arguments in, the library's answers out.

#![deny(unsafe_code)]

mod args;
mod commands;
mod field;
mod import;
mod io;
mod logs;
mod man;
mod shares;
mod source;
mod svg;
mod warm;

use std::io::{BufWriter, ErrorKind, Write, stdout};
use std::process::ExitCode;

use clap::Parser;

use args::Arguments;
use io::output::{Failure, Status, say};
use io::progress;

fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let mut out = BufWriter::with_capacity(64 << 10, progress::Stdout(stdout().lock()));
    let outcome =
        commands::run(command, &mut out).and_then(|status| Ok(out.flush().map(|()| status)?));
    progress::end();
    let status = match outcome {
        Ok(status) => status,
        Err(Failure::Output(error)) if error.kind() == ErrorKind::BrokenPipe => Status::Success,
        Err(failure) => {
            say(format_args!("ketama: {failure}"));
            Status::Failure
        }
    };
    ExitCode::from(status as u8)
}
