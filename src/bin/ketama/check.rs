//! `ketama check`.

use std::io::{self, Write};
use std::path::Path;

use ketama::{Error, OriginalReading, Ring, ServerFile};
use serde::Serialize;

use crate::args::Check;
use crate::output::{self, Outcome, Status, counted, percent, say};

#[derive(Default, Serialize)]
struct Report {
    status: &'static str,
    error: Option<Finding>,
    warnings: Vec<Finding>,
    dialect: Option<String>,
    servers: usize,
    mending: Option<Mending>,
    original: &'static str,
    fits_ketama_h: bool,
}

#[derive(Serialize)]
struct Finding {
    line: Option<usize>,
    message: String,
}

#[derive(Serialize)]
struct Mending {
    moved: f64,
    unclear_lines: Vec<usize>,
}

pub fn run(arguments: &Check, out: &mut impl Write) -> Outcome {
    let mut report = Report { original: "fails", ..Report::default() };
    let examined = examine(&arguments.file, &mut report);
    let status;
    (status, report.status) = match &examined {
        Ok(ring) if ring.warnings().is_empty() => (Status::Success, "ok"),
        Ok(_) => (Status::Doubtful, "warnings"),
        Err(error) => {
            say(format_args!("ketama: {error}"));
            report.error = Some(Finding { line: error.line(), message: error.kind().to_string() });
            (Status::Failure, "error")
        }
    };
    let printed = match arguments.json {
        true => output::json(out, &report),
        false => print(out, &arguments.file, examined.ok().as_ref(), &report),
    };
    // The verdict must survive `ketama check | head`.
    match printed.and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
            std::process::exit(status as i32)
        }
        printed => Ok(printed.map(|()| status)?),
    }
}

fn examine(path: &Path, report: &mut Report) -> Result<Ring, Error> {
    let file = ServerFile::open(path)?;
    report.original = match file.original_reading() {
        OriginalReading::Same => "same",
        OriginalReading::Different => "different",
        _ => "fails",
    };
    let ring = file.ring()?;
    let finding = |warning: &ketama::Warning| Finding {
        line: warning.line(),
        message: warning.kind().to_string(),
    };
    report.warnings = ring.warnings().iter().map(finding).collect();
    report.dialect = Some(ring.dialect().to_string());
    report.servers = ring.servers().len();
    report.fits_ketama_h = ring.check_for_ketama_h().is_ok();
    if !report.warnings.is_empty() {
        // A mended list that would not load has no cost to report, and is no fault of this one.
        let mending = file.mending().ok();
        report.mending =
            mending.map(|found| Mending { moved: found.moved, unclear_lines: found.unclear_lines });
    }
    Ok(ring)
}

fn print(
    out: &mut impl Write,
    path: &Path,
    ring: Option<&Ring>,
    report: &Report,
) -> io::Result<()> {
    if let Some(ring) = ring {
        for warning in ring.warnings() {
            writeln!(out, "warning: {}", warning.in_file(path))?;
        }
        let (servers, warnings) =
            (counted(report.servers, "server"), counted(report.warnings.len(), "warning"));
        writeln!(out, "{servers}, dialect {}, {warnings}.", ring.dialect())?;
        if let Err(error) = ring.check_for_ketama_h() {
            writeln!(out, "ketama_roll in C will refuse this file: {error}.")?;
        }
    }
    if let Some(Mending { moved, unclear_lines }) = &report.mending {
        if unclear_lines.len() < report.warnings.len() {
            writeln!(out, "Mending the lines would move {} of the keys.", percent(*moved))?;
        }
        if let Some(first) = unclear_lines.first() {
            let lines = counted(unclear_lines.len(), "line");
            writeln!(
                out,
                "For {lines}, from line {first}, that depends on what you write: edit a copy and run `ketama diff`."
            )?;
        }
    }
    let verdict = match report.original {
        "same" => "reads this file the same way",
        "different" => "reads this file differently",
        _ => "does not read this file at all: it refuses it or crashes",
    };
    writeln!(out, "The original libketama {verdict}.")
}
