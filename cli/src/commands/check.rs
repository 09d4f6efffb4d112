//! `ketama check`.

use std::collections::HashMap;
use std::io::{self, Write};
use std::path::Path;

use ketama::{Error, ErrorKind, OriginalReading, Ring, ServerFile, Share};
use serde::Serialize;

use crate::args::{Check, Reader};
use crate::io::input;
use crate::io::output::{self, Failure, Outcome, Status, counted, percent, printable, say};

/// Chance alone leaves a server with the usual number of points far short of this.
const MANY_TIMES: f64 = 3.0;

/// A field is `None` if the check did not get as far as learning it.
#[derive(Default, Serialize)]
struct Report {
    file: String,
    status: &'static str,
    error: Option<Finding>,
    warnings: Vec<Finding>,
    dialect: Option<String>,
    server_count: Option<usize>,
    mending: Option<Mending>,
    original: Option<Verdict>,
    may_differ_on_32_bit_x86: Option<bool>,
    fits_ketama_h: Option<bool>,
    peak_to_fair: Option<f64>,
    fingerprint: Option<String>,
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

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Same,
    Different,
    Fails,
}

pub fn run(arguments: &Check, out: &mut impl Write) -> Outcome {
    // All are judged before any is printed, since a closed pipe must not change the status.
    let mut checked = Vec::new();
    for path in &arguments.files {
        let (report, ring) = check(path, &arguments.require)?;
        let mut text = Vec::new();
        print(&mut text, input::name_of(path), ring.as_ref(), &report)?;
        checked.push((report, text));
    }
    let (reports, texts): (Vec<Report>, Vec<Vec<u8>>) = checked.into_iter().unzip();
    let status = if reports.iter().any(|report| report.error.is_some()) {
        Status::Failure
    } else if reports.iter().any(|report| !report.warnings.is_empty()) {
        Status::Doubtful
    } else {
        Status::Success
    };
    let printed = match (arguments.json, &reports[..]) {
        (true, [report]) => output::json(out, report),
        (true, _) => output::json(out, &reports),
        (false, [_]) => out.write_all(&texts[0]),
        (false, _) => reports.iter().zip(&texts).try_for_each(|(report, text)| {
            writeln!(out, "== {}: {}", printable(&report.file), report.status)?;
            out.write_all(text)
        }),
    };
    output::with_verdict(status, printed.map_err(Failure::from), out)
}

fn check(path: &Path, readers: &[Reader]) -> Result<(Report, Option<Ring>), Failure> {
    let file = input::name_of(path).to_string_lossy().into_owned();
    let mut report = Report { file, ..Report::default() };
    let examined = match input::server_file(path) {
        Ok(file) => examine(&file, &mut report),
        Err(Failure::List(error)) => Err(error),
        Err(failure) => return Err(failure),
    };
    report.error = match &examined {
        Ok(ring) => {
            readers.iter().find_map(|reader| unmet(*reader, ring, &report)).inspect(|unmet| {
                say(format_args!("ketama: {}", unmet.message));
            })
        }
        Err(error) => {
            say(format_args!("ketama: {error}"));
            Some(Finding::from(error))
        }
    };
    report.status = match (&report.error, &report.warnings[..]) {
        (Some(_), _) => "error",
        (None, []) => "ok",
        (None, _) => "warnings",
    };
    Ok((report, examined.ok()))
}

impl From<&Error> for Finding {
    fn from(error: &Error) -> Self {
        Self { line: error.line(), message: format!("{error:#}") }
    }
}

fn unmet(reader: Reader, ring: &Ring, report: &Report) -> Option<Finding> {
    match reader {
        Reader::KetamaH => ring.check_for_ketama_h().err().as_ref().map(Finding::from),
        Reader::Original => (report.original != Some(Verdict::Same)).then(|| Finding {
            line: None,
            message: "the original libketama does not read this file the same way".to_owned(),
        }),
    }
}

fn examine(file: &ServerFile, report: &mut Report) -> Result<Ring, Error> {
    report.original = Some(match file.original_reading() {
        OriginalReading::Same => Verdict::Same,
        OriginalReading::Different => Verdict::Different,
        OriginalReading::Fails => Verdict::Fails,
        _ => return Err(ErrorKind::OutOfMemory.into()),
    });
    report.may_differ_on_32_bit_x86 =
        Some(report.original == Some(Verdict::Same) && file.may_differ_on_32_bit_x86());
    let ring = file.ring()?;
    let finding = |warning: &ketama::Warning| Finding {
        line: warning.line(),
        message: warning.kind().to_string(),
    };
    report.warnings = ring.warnings().iter().map(finding).collect();
    report.dialect = Some(ring.dialect().to_string());
    report.fingerprint = Some(ring.fingerprint().to_owned());
    report.server_count = Some(ring.servers().len());
    report.fits_ketama_h = Some(ring.check_for_ketama_h().is_ok());
    let shares = ring.shares();
    report.peak_to_fair = Some(Share::peak_to_fair(&shares));
    // A planned file has nothing to correct: its warnings say what to do.
    if !ring.warnings().is_empty() && !ring.dialect().is_planned() {
        // A corrected list that would not load has no cost to report, and is no fault of this one.
        let mending = file.mending().ok();
        report.mending =
            mending.map(|found| Mending { moved: found.moved, unclear_lines: found.unclear_lines });
    }
    report.warnings.extend(overload(&ring, &shares));
    Ok(ring)
}

/// The worst address that has many times its share; in a small pool, that is all the keys.
fn overload(ring: &Ring, shares: &[Share]) -> Option<Finding> {
    let mut by_address: HashMap<&str, (f64, f64)> = HashMap::new();
    for (server, share) in ring.servers().iter().zip(shares) {
        let (actual, fair) = by_address.entry(server.address()).or_default();
        (*actual, *fair) = (*actual + share.actual, *fair + share.fair);
    }
    let listed =
        ring.servers().iter().map(|server| (server.shown_address(), by_address[server.address()]));
    let (address, (actual, fair)) = listed
        .filter(|&(_, (actual, fair))| {
            fair > 0.0 && (actual >= MANY_TIMES * fair || (actual > 0.99 && fair < 0.7))
        })
        .max_by(|(_, a), (_, b)| (a.0 / a.1).total_cmp(&(b.0 / b.1)))?;
    let message = format!(
        "\"{}\" gets {} of the keys, {:.1} times its share; `ketama show` lists the shares, and `ketama plan` evens them",
        printable(address),
        percent(actual),
        actual / fair
    );
    Some(Finding { line: None, message })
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
        for of_shares in &report.warnings[ring.warnings().len()..] {
            writeln!(
                out,
                "warning: {}: {}",
                printable(&path.to_string_lossy()),
                of_shares.message
            )?;
        }
        let servers = counted(ring.servers().len(), "server");
        writeln!(
            out,
            "{servers}, dialect {}, {}.",
            ring.dialect(),
            counted(report.warnings.len(), "warning")
        )?;
        writeln!(out, "Fingerprint: {}", ring.fingerprint())?;
        if ring.dialect().is_planned() {
            let surplus: f64 =
                ring.shares().iter().map(|share| (share.actual - share.fair).max(0.0)).sum();
            match surplus >= 0.00005 {
                true => writeln!(
                    out,
                    "`ketama plan` would move {} of the keys to give each server its share.",
                    percent(surplus)
                )?,
                false => writeln!(out, "Each server has its share.")?,
            }
        }
        if let Some(line) = ring.check_for_ketama_h().err().and_then(|error| error.line()) {
            writeln!(
                out,
                "If you call ketama_roll from C: it needs addresses of 23 bytes at most (line {line})."
            )?;
        }
    }
    if let Some(mending) = &report.mending {
        print_mending(out, mending, &report.warnings)?;
    }
    let verdict = match report.original {
        Some(Verdict::Same) if report.may_differ_on_32_bit_x86 == Some(true) => {
            "The original libketama reads this file the same way, except on 32-bit x86, where it may place keys elsewhere. On such a host, run `make compare` before you swap."
        }
        Some(Verdict::Same) => "The original libketama reads this file the same way.",
        Some(Verdict::Different) => "The original libketama reads this file differently.",
        Some(Verdict::Fails) => {
            "If you still run the original libketama: it cannot load this file."
        }
        None => return Ok(()),
    };
    writeln!(out, "{verdict}")
}

fn print_mending(out: &mut impl Write, mending: &Mending, warnings: &[Finding]) -> io::Result<()> {
    let Mending { moved, unclear_lines } = mending;
    if let Some(first) = unclear_lines.first() {
        let others = match unclear_lines.len() - 1 {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        writeln!(
            out,
            "What correcting line {first}{others} would move depends on what you write."
        )?;
        writeln!(out, "Edit a copy and run `ketama diff`.")?;
    }
    let mut lines = warnings.iter().filter_map(|warning| warning.line);
    if lines.any(|line| unclear_lines.binary_search(&line).is_err()) {
        let which = if unclear_lines.is_empty() { "the lines" } else { "the other lines" };
        writeln!(out, "Correcting {which} would move {} of the keys.", percent(*moved))?;
    }
    Ok(())
}
