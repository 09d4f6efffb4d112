//! Written against release 2.1.0. Never edit it to suit a later one.

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use ketama::{
    Dialect, HotKey, Identification, LoadPlan, Plan, Ring, Rival, Server, ServerFile, Traffic,
    Watch,
};

pub fn run(path: &Path) -> Result<String, Box<dyn std::error::Error + Send + Sync>> {
    let (watch, mut out) = (Watch::open(path, Duration::ZERO)?, String::new());
    let ring = watch.ring();
    let live: Vec<usize> = ring.replicas_skipping("a", |server| server == 0).collect();
    writeln!(out, "{} {} {live:?}", watch.changes(), watch.error().is_none())?;
    writeln!(out, "{:?} {:?}", ring.servers()[0].zone(), ring.lookup_point("a"))?;
    writeln!(out, "{:?}", ring.lookup_bounded("a", &[9, 1, 7, 0, 0, 0], 17, 125))?;

    let planned: Dialect = "planned hash=xxh3".parse()?;
    let servers = [("a:1", 1 << 30), ("b:1", 3 << 30)]
        .map(|(address, point)| Server::new(address, 1).in_zone(address).with_points([point]));
    let other = Ring::parse(Ring::with_dialect(planned, servers)?.to_text()?)?;
    let numbered = Ring::with_dialect(Dialect::HAPROXY, [Server::new("a:1", 1).with_id(7)])?;
    writeln!(out, "{} {:?}", planned.default_weight(), ring.move_of(&other, "a"))?;
    writeln!(out, "{:?} {:?}", numbered.points().next(), ring.diff(&other).moves().next())?;

    let mut traffic = Traffic::new(&ring)?;
    (1..=5000).for_each(|rank| traffic.add(format!("item:{rank}"), 20_000 / rank));
    let HotKey { key, requests, server, .. } = traffic.hottest(1)[0];
    writeln!(out, "{key:?} {requests} {server} {:?}", traffic.loads())?;

    let (file, wished) = (ServerFile::open(path)?, ServerFile::new("wished", "a:1\nb:1\n"));
    let Plan { text, moved, least_possible, peak_to_fair, steps_left, load, warnings, .. } =
        file.plan(Some(&wished), 0.25)?;
    let count = Ring::parse(text)?.servers().len();
    writeln!(out, "{count} {moved} {least_possible} {peak_to_fair:.6?} {steps_left:?}")?;
    writeln!(out, "{load:?} {warnings:?}")?;
    let LoadPlan { peak_to_fair: [before, after], too_hot, .. } =
        file.plan_for_traffic(None, 1.0, &traffic)?.load.ok_or("no load")?;
    writeln!(out, "{before:.6} {} {}", after < 1.01, too_hot.len())?;

    let seen =
        |key: u32| (format!("p:{key}"), ring.servers()[ring.lookup(key.to_string())].address());
    let found: Identification = file.investigate(&(0..300).map(seen).collect::<Vec<_>>())?;
    let (best, rivals): (_, &[Rival]) = (found.recommendation().ok_or("none")?, &found.rivals);
    writeln!(out, "{:?} {:?} {}", best.key_prefix, best.spelling, rivals.len())?;
    writeln!(out, "{} {:?}", found.has_enough_samples, found.server_file)?;
    Ok(out)
}
