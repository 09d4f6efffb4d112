//! `ketama show`.

use std::io::{self, Write};

use ketama::Ring;

use crate::args::Show;
use crate::input;
use crate::output::{self, Outcome, Status, percent, printable};
use crate::shares::{Point, Report};
use crate::svg;

const BAR_WIDTH: usize = 30;

pub fn run(arguments: &Show, out: &mut impl Write) -> Outcome {
    let ring = input::ring(&arguments.file)?;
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
