//! `ketama show`.

use std::io::{self, Write};

use ketama::{Ring, Share};
use serde::Serialize;

use crate::args::Show;
use crate::output::{self, Outcome, Status, counted, percent, printable};
use crate::svg;

const BAR_WIDTH: usize = 30;

#[derive(Serialize)]
pub struct Report<'a> {
    dialect: String,
    points: usize,
    peak_to_mean: f64,
    peak_to_fair: f64,
    pub servers: Vec<Row<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    continuum: Option<Vec<Point<'a>>>,
}

#[derive(Serialize)]
pub struct Row<'a> {
    pub address: &'a str,
    name: Option<&'a str>,
    weight: u64,
    points: usize,
    pub share: f64,
    pub fair_share: f64,
}

#[derive(Serialize)]
struct Point<'a> {
    position: u32,
    address: &'a str,
}

pub fn run(arguments: &Show, out: &mut impl Write) -> Outcome {
    let ring = output::open(&arguments.file)?;
    if arguments.json {
        let point = |point: ketama::Point| Point {
            position: point.position,
            address: ring.servers()[point.server].address(),
        };
        let continuum = arguments.points.then(|| ring.points().map(point).collect());
        output::json(out, &Report { continuum, ..Report::new(&ring) })?;
    } else if arguments.points {
        print_continuum(out, &ring)?;
    } else if arguments.svg {
        svg::draw(out, &ring, &Report::new(&ring))?;
    } else {
        print_shares(out, &Report::new(&ring))?;
    }
    Ok(Status::Success)
}

impl<'a> Report<'a> {
    fn new(ring: &'a Ring) -> Self {
        let shares = ring.shares();
        let rows = ring.servers().iter().zip(&shares).map(|(server, share)| Row {
            address: server.address(),
            name: server.name(),
            weight: server.weight(),
            points: share.points,
            share: share.actual,
            fair_share: share.fair,
        });
        Self {
            dialect: ring.dialect().to_string(),
            points: ring.points().len(),
            peak_to_mean: Share::peak_to_mean(&shares),
            peak_to_fair: Share::peak_to_fair(&shares),
            servers: rows.collect(),
            continuum: None,
        }
    }

    /// The share that a full-length bar stands for.
    pub fn scale(&self) -> f64 {
        self.servers.iter().map(|row| row.share.max(row.fair_share)).fold(0.0, f64::max)
    }

    pub fn summary(&self) -> String {
        let Self { dialect, points, peak_to_mean, peak_to_fair, .. } = self;
        let servers = counted(self.servers.len(), "server");
        format!(
            "{servers}, {points} points, dialect {dialect}; peak/mean {peak_to_mean:.3}, peak/fair {peak_to_fair:.3}"
        )
    }
}

fn print_continuum(out: &mut impl Write, ring: &Ring) -> io::Result<()> {
    writeln!(out, "Numpoints in continuum: {}", ring.points().len())?;
    for point in ring.points() {
        out.write_all(ring.servers()[point.server].address_bytes())?;
        writeln!(out, " ({})", point.position)?;
    }
    Ok(())
}

fn print_shares(out: &mut impl Write, report: &Report<'_>) -> io::Result<()> {
    let scale = report.scale();
    let rows = report.servers.iter().map(|row| {
        let ratio = if row.fair_share > 0.0 {
            format!("{:.3}", row.share / row.fair_share)
        } else {
            "-".to_owned()
        };
        let bar = "#".repeat((row.share / scale * BAR_WIDTH as f64).round() as usize);
        let (weight, points) = (row.weight.to_string(), row.points.to_string());
        [
            printable(row.address),
            weight,
            points,
            percent(row.share),
            percent(row.fair_share),
            ratio,
            format!("{bar:BAR_WIDTH$}"),
        ]
    });
    output::table(
        out,
        ["server", "weight", "points", "share", "fair", "share/fair", ""],
        rows.collect(),
    )?;
    writeln!(out, "\n{}", report.summary())
}
