//! `ketama show`.

use std::io::{self, Write};

use ketama::Ring;

use crate::args::Show;
use crate::io::input;
use crate::io::output::{self, Outcome, Status, percent, printable};
use crate::logs::Log;
use crate::shares::{Continuum, Replicas, Report, Requests, Row};
use crate::svg;

const BAR_WIDTH: usize = 30;

pub fn run(arguments: &Show, out: &mut impl Write) -> Outcome {
    let ring = input::ring(&arguments.file)?;
    if arguments.points && !arguments.json {
        print_continuum(out, &ring)?;
        return Ok(Status::Success);
    }
    let mut report = Report::new(&ring);
    if let Some(path) = &arguments.traffic {
        let (traffic, total) = Log { path, options: &arguments.log, ring: &ring }.traffic()?;
        report.add_traffic(&ring, &traffic, total);
    }
    if let Some(count) = arguments.replicas {
        report.add_replicas(&ring, count);
    }
    if arguments.json {
        report.continuum = arguments.points.then_some(Continuum(&ring));
        output::json(out, &report)?;
    } else if arguments.brief {
        print_briefly(out, &report)?;
    } else if arguments.svg {
        svg::shares(out, &report)?;
    } else if let Some(traffic) = &report.traffic {
        print_loads(out, &report, traffic)?;
    } else {
        print_shares(out, &report)?;
    }
    if let Some(replicas) = report.replicas.as_ref().filter(|_| !arguments.json) {
        print_replicas(out, &report, replicas)?;
    }
    Ok(Status::Success)
}

fn ratio(row: &Row<'_>, fraction: f64) -> String {
    row.over_fair(fraction).map_or("-".to_owned(), |ratio| format!("{ratio:.3}"))
}

fn print_loads(
    out: &mut impl Write,
    report: &Report<'_>,
    traffic: &Requests<'_>,
) -> io::Result<()> {
    let rows = report.servers.iter().map(|row| {
        let load = row.load.unwrap_or_default();
        let [share, fair, of_requests] = [row.share, row.fair_share, load].map(percent);
        [printable(row.address), row.weight.to_string(), share, fair, of_requests, ratio(row, load)]
    });
    output::table(out, ["server", "weight", "share", "fair", "load", "load/fair"], rows.collect())?;
    writeln!(out)?;
    let rows = traffic.hottest.iter().map(|hot| {
        [
            printable(&hot.key),
            hot.requests.to_string(),
            percent(hot.requests as f64 / traffic.requests as f64),
            printable(hot.address),
        ]
    });
    output::table(out, ["hottest keys", traffic.unit, "load", "server"], rows.collect())?;
    writeln!(
        out,
        "\nFingerprint: {}\n{}\n{} {}; the busiest server has {:.3} times its fair load",
        report.fingerprint,
        report.summary(),
        traffic.requests,
        traffic.unit,
        traffic.peak_to_fair
    )
}

fn print_replicas(
    out: &mut impl Write,
    report: &Report<'_>,
    replicas: &Replicas,
) -> io::Result<()> {
    let rows = report.servers.iter().map(|row| {
        let [share, fair] =
            [row.replica_share, row.fair_replica_share].map(Option::unwrap_or_default);
        let ratio = if fair > 0.0 { format!("{:.3}", share / fair) } else { "-".to_owned() };
        [
            printable(row.address),
            printable(row.zone.unwrap_or("-")),
            percent(share),
            percent(fair),
            ratio,
        ]
    });
    writeln!(out)?;
    output::table(out, ["server", "zone", "copies", "fair", "copies/fair"], rows.collect())?;
    writeln!(
        out,
        "\nWith {} replicas, the fullest server has {:.3} times its fair share of the copies",
        replicas.count, replicas.peak_to_fair
    )
}

/// Not aligned, so that a change to one server changes one line.
fn print_briefly(out: &mut impl Write, report: &Report<'_>) -> io::Result<()> {
    writeln!(out, "dialect {}\nFingerprint: {}", report.dialect, report.fingerprint)?;
    for row in &report.servers {
        let zone = row.zone.map(|zone| format!(" zone={}", printable(zone))).unwrap_or_default();
        writeln!(
            out,
            "{} weight={} share={}{zone}",
            printable(row.address),
            row.weight,
            percent(row.share)
        )?;
    }
    Ok(())
}

fn print_continuum(out: &mut impl Write, ring: &Ring) -> io::Result<()> {
    writeln!(out, "Numpoints in continuum: {}", ring.points().len())?;
    for point in ring.points() {
        out.write_all(output::address_to_print(&ring.servers()[point.server]))?;
        writeln!(out, " ({})", point.position)?;
    }
    Ok(())
}

fn print_shares(out: &mut impl Write, report: &Report<'_>) -> io::Result<()> {
    let scale = report.servers.iter().map(|row| row.share.max(row.fair_share)).fold(0.0, f64::max);
    let rows = report.servers.iter().map(|row| {
        let bar = "#".repeat((row.share / scale * BAR_WIDTH as f64).round() as usize);
        let (weight, points) = (row.weight.to_string(), row.points.to_string());
        [
            printable(row.address),
            weight,
            points,
            percent(row.share),
            percent(row.fair_share),
            ratio(row, row.share),
            format!("{bar:BAR_WIDTH$}"),
        ]
    });
    output::table(
        out,
        ["server", "weight", "points", "share", "fair", "share/fair", ""],
        rows.collect(),
    )?;
    writeln!(out, "\nFingerprint: {}\n{}", report.fingerprint, report.summary())
}
