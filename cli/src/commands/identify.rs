//! `ketama identify`.

use std::io::{self, Write};

use ketama::{Agreement, Identification};
use serde::Serialize;

use crate::args::Identify;
use crate::io::output::{self, Outcome, Status, counted, percent, printable};
use crate::io::{input, lines};
use crate::logs::filter::{self, KeyFilter};
use crate::logs::samples;

const ROWS_SHOWN: usize = 8;
/// Below this agreement the best candidate may be luck, and is not named.
const CONVINCING: f64 = 0.9;
const NOT_COVERED: &str = "\
No dialect describes rendezvous hashing (pymemcache's default, go-redis), mcrouter's ch3, the 64-bit rings
of Envoy, Jedis and Cassandra, or HAProxy's other hash functions; `ketama import` finds those.";

#[derive(Serialize)]
struct Report {
    samples: usize,
    enough_samples: bool,
    /// The recommended candidate's.
    directive: Option<String>,
    /// What to use where a directive is not enough.
    server_file: Option<String>,
    candidates: Vec<Candidate>,
    left_out: Vec<LeftOut>,
    hint: Option<&'static str>,
}

#[derive(Serialize)]
struct Candidate {
    dialect: Option<String>,
    matches: usize,
    agreement: f64,
    key_prefix: Option<String>,
    spelling: Option<&'static str>,
    /// These two are for one that fits as well as the best.
    differs: Option<f64>,
    telling_key: Option<String>,
}

#[derive(Serialize)]
struct LeftOut {
    dialect: &'static str,
    reason: String,
}

fn without_passwords(text: String) -> String {
    text.split_inclusive(['\t', '\n']).map(ketama::hide_password).collect()
}

pub fn run(arguments: &Identify, out: &mut impl Write) -> Outcome {
    let file = input::server_file(&arguments.file)?;
    let text = lines::read_all(&arguments.samples, samples::MAX_MIB)?;
    let mut samples = samples::parse(&text, &arguments.samples)?;
    let named = file.ring().ok().and_then(|ring| filter::named_prefix(&ring));
    let mut filter = KeyFilter::new(&arguments.prefix, named, false);
    samples.retain_mut(|(key, _)| filter.hashed(key).map(|hashed| *key = hashed).is_some());
    filter.finish()?;
    let found = file.investigate(&samples)?;
    let recommended = found.recommendation();
    let mut report = Report::new(&found, samples.len());
    report.directive = recommended.and_then(|_| report.candidates[0].directive());
    if found.ranking[0].matches < samples.len() {
        report.hint = samples::fault_in_layout(&samples, found.ranking[0].matches);
    }
    if arguments.json {
        output::json(out, &report)
    } else {
        print(out, &report, recommended.is_some())
    }?;
    Ok(if recommended.is_some() { Status::Success } else { Status::Doubtful })
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

impl Report {
    fn new(found: &Identification, samples: usize) -> Self {
        let candidate = |found: &Agreement| Candidate {
            dialect: found.dialect.map(|dialect| dialect.to_string()),
            matches: found.matches,
            agreement: found.matches as f64 / samples as f64,
            key_prefix: (!found.key_prefix.is_empty()).then(|| text(&found.key_prefix)),
            spelling: found.spelling,
            differs: None,
            telling_key: None,
        };
        let mut candidates: Vec<Candidate> = found.ranking.iter().map(candidate).collect();
        for rival in &found.rivals {
            candidates[rival.rank].differs = Some(rival.differs);
            candidates[rival.rank].telling_key = rival.telling_key.as_deref().map(text);
        }
        let mut left_out: Vec<LeftOut> = Vec::new();
        for (dialect, error) in &found.left_out {
            if left_out.iter().all(|earlier| earlier.dialect != dialect.name()) {
                left_out.push(LeftOut { dialect: dialect.name(), reason: error.to_string() });
            }
        }
        let (enough_samples, server_file) = (
            found.has_enough_samples,
            found.server_file.as_deref().map(text).map(without_passwords),
        );
        Self {
            samples,
            enough_samples,
            directive: None,
            server_file,
            candidates,
            left_out,
            hint: None,
        }
    }
}

impl Candidate {
    fn directive(&self) -> Option<String> {
        self.dialect.as_ref().map(|dialect| format!("#ketama dialect={dialect}"))
    }

    fn title(&self) -> String {
        let dialect = self.dialect.as_deref().unwrap_or("libketama, with no directive");
        let prefix = self
            .key_prefix
            .as_ref()
            .map(|prefix| format!(", without the prefix \"{}\"", printable(prefix)));
        let spelling = self.spelling.map(|spelling| format!(", {spelling}"));
        format!("{dialect}{}{}", prefix.unwrap_or_default(), spelling.unwrap_or_default())
    }
}

fn print(out: &mut impl Write, report: &Report, is_recommended: bool) -> io::Result<()> {
    let rows = report.candidates.iter().take(ROWS_SHOWN).map(|candidate| {
        [
            candidate.title(),
            format!("{}/{}", candidate.matches, report.samples),
            percent(candidate.agreement),
        ]
    });
    output::table(out, ["dialect", "matches", "agreement"], rows.collect())?;
    writeln!(out, "(the best of {})\n", report.candidates.len())?;
    for group in report.left_out.chunk_by(|a, b| a.reason == b.reason) {
        let names: Vec<&str> = group.iter().map(|one| one.dialect).collect();
        writeln!(
            out,
            "Not tried, since such a client could not use this list: {} ({}).",
            names.join(", "),
            group[0].reason
        )?;
    }
    let best = &report.candidates[0];
    if best.matches < report.samples {
        writeln!(out, "No dialect explains every sample.")?;
        let otherwise = "Compare the client's weights, order and key prefix with the file's.";
        writeln!(out, "{}\n{NOT_COVERED}", report.hint.unwrap_or(otherwise))?;
        if best.agreement >= CONVINCING && report.enough_samples {
            writeln!(out, "The nearest is {}.", best.title())?;
        }
        return Ok(());
    }
    if !report.enough_samples {
        let samples = counted(report.samples, "sample");
        return writeln!(
            out,
            "Too few to tell: a wrong dialect could fit {samples} by luck. Give a few hundred different keys."
        );
    }
    print_rivals(out, report)?;
    if is_recommended {
        return print_advice(out, best, report.server_file.as_deref());
    }
    writeln!(out, "The samples do not decide. Add where the client puts the keys named above.")
}

fn print_rivals(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let mut alike = Vec::new();
    for rival in &report.candidates {
        match (rival.differs, &rival.telling_key) {
            (Some(differs), Some(key)) => writeln!(
                out,
                "{} fits too, but places about {} of keys otherwise, such as \"{}\".",
                rival.title(),
                percent(differs),
                printable(key)
            )?,
            (Some(_), None) => alike.push(rival.title()),
            (None, _) => {}
        }
    }
    if alike.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "These fit too, and may differ on rare keys or after the pool changes: {}.",
        alike.join("; ")
    )
}

fn print_advice(
    out: &mut impl Write,
    best: &Candidate,
    server_file: Option<&str>,
) -> io::Result<()> {
    if let Some(prefix) = &best.key_prefix {
        writeln!(
            out,
            "The client does not hash \"{}\": look keys up without it.",
            printable(prefix)
        )?;
    }
    match (server_file, best.directive()) {
        (Some(text), _) => write!(out, "For the best fit, use this server file:\n{text}"),
        (None, Some(directive)) => {
            writeln!(out, "For the best fit, start the server file with:\n{directive}")
        }
        (None, None) => {
            writeln!(out, "For the best fit, use the server file as it is, with no directive.")
        }
    }
}
