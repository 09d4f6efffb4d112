//! `ketama identify`.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use ketama::ServerFile;
use serde::Serialize;

use crate::args::Identify;
use crate::output::{self, Failure, Outcome, Status, percent, printable, without_line_end};

const MAX_SAMPLE_BYTES: usize = 256 << 20;
/// Below this agreement the best candidate may be luck, and is not recommended.
const CONVINCING: f64 = 0.9;

#[derive(Serialize)]
struct Report {
    samples: usize,
    /// The best candidate's, if it explains every sample.
    directive: Option<String>,
    candidates: Vec<Candidate>,
}

#[derive(Serialize)]
struct Candidate {
    dialect: Option<String>,
    matches: usize,
    agreement: f64,
}

pub fn run(arguments: &Identify, out: &mut impl Write) -> Outcome {
    let file = ServerFile::open(&arguments.file)?;
    let in_samples = |cause: String| {
        Failure::Input(format!("{cause} ({})", printable(&arguments.samples.to_string_lossy())))
    };
    let text = read(&arguments.samples)
        .map_err(|error| in_samples(format!("cannot read the samples: {error}")))?;
    let samples = parse(&text).map_err(in_samples)?;
    let candidates = file.identify(&samples)?.into_iter().map(|found| Candidate {
        dialect: found.dialect.map(|dialect| dialect.to_string()),
        matches: found.matches,
        agreement: found.matches as f64 / samples.len() as f64,
    });
    let candidates: Vec<Candidate> = candidates.collect();
    let perfect = candidates.first().filter(|best| best.matches == samples.len());
    let status = if perfect.is_some() { Status::Success } else { Status::Doubtful };
    let directive = perfect.and_then(Candidate::directive);
    let report = Report { samples: samples.len(), directive, candidates };
    if arguments.json { output::json(out, &report) } else { print(out, &report) }?;
    Ok(status)
}

impl Candidate {
    fn directive(&self) -> Option<String> {
        self.dialect.as_ref().map(|dialect| format!("#ketama dialect={dialect}"))
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut text = Vec::new();
    if source.take(MAX_SAMPLE_BYTES as u64 + 1).read_to_end(&mut text)? > MAX_SAMPLE_BYTES {
        return Err(io::Error::other(format!(
            "they are over the limit of {} MiB",
            MAX_SAMPLE_BYTES >> 20
        )));
    }
    Ok(text)
}

type Sample<'a> = (&'a [u8], &'a [u8]);

fn parse(text: &[u8]) -> Result<Vec<Sample<'_>>, String> {
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] = text {
        return Err("the samples are UTF-16; save them as UTF-8".to_owned());
    }
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let mut samples = Vec::new();
    for (number, line) in (1..).zip(text.split_inclusive(|&byte| byte == b'\n')) {
        let line = without_line_end(line).trim_ascii_end();
        match line.iter().rposition(|&byte| byte == b'\t') {
            Some(tab) => samples.push((&line[..tab], line[tab + 1..].trim_ascii())),
            None if line.is_empty() => {}
            None => return Err(format!("line {number} is not a key, a tab and an address")),
        }
    }
    if samples.is_empty() { Err("there are no samples".to_owned()) } else { Ok(samples) }
}

fn print(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let rows = report.candidates.iter().map(|candidate| {
        let dialect = candidate.dialect.as_deref().unwrap_or("libketama, with no directive");
        [
            dialect.to_owned(),
            format!("{}/{}", candidate.matches, report.samples),
            percent(candidate.agreement),
        ]
    });
    output::table(out, ["dialect", "matches", "agreement"], rows.collect())?;
    writeln!(out)?;
    let Some(best) = report.candidates.first() else { return Ok(()) };
    let equals =
        report.candidates.iter().filter(|candidate| candidate.matches == best.matches).count();
    if best.matches < report.samples {
        writeln!(out, "No dialect explains every sample.")?;
        writeln!(
            out,
            "Compare the client's addresses, weights, order and key prefix with the file's."
        )?;
        if best.agreement < CONVINCING {
            return Ok(());
        }
    } else if equals > 1 {
        writeln!(
            out,
            "{equals} candidates fit, but may differ on other keys or after the pool changes."
        )?;
    }
    match best.directive() {
        Some(directive) => {
            writeln!(out, "For the best fit, start the server file with:\n{directive}")
        }
        None => writeln!(out, "For the best fit, use the server file as it is, with no directive."),
    }
}
