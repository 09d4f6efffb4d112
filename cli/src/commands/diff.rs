//! `ketama diff`.

use std::collections::HashMap;
use std::io::{self, Write};

use ketama::{Ring, Share};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::args::{Diff, LogOptions};
use crate::io::output::{self, Failure, Outcome, Status, percent, printable};
use crate::logs::{Log, Total};
use crate::svg;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

#[derive(Serialize)]
struct Report<'a> {
    moved: f64,
    needless: f64,
    least_possible: f64,
    modulo: f64,
    exact: bool,
    /// The directive's options that cut keys otherwise in the two files, which the sample cannot show.
    unmeasured: Vec<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replicas: Option<Copies>,
    #[serde(skip_serializing_if = "Option::is_none")]
    traffic: Option<Misses>,
    servers: Vec<Row<'a>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ranges: Option<Ranges<'a>>,
}

/// In copies for each key.
#[derive(Serialize)]
struct Copies {
    count: u32,
    copies: f64,
    least_possible: f64,
    old_peak_to_fair: f64,
    new_peak_to_fair: f64,
}

#[derive(Serialize)]
struct Misses {
    requests: u64,
    unit: &'static str,
    layout: &'static str,
    moved: f64,
}

#[derive(Serialize)]
struct Row<'a> {
    address: &'a str,
    old_weight: Option<u64>,
    new_weight: Option<u64>,
    old_share: f64,
    new_share: f64,
    gained: f64,
    lost: f64,
}

#[derive(Serialize)]
struct Transfer<'a> {
    first: u32,
    last: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    first_slot: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    last_slot: Option<u32>,
    from: &'a str,
    to: &'a str,
}

/// Written a range at a time, since there may be millions.
struct Ranges<'a> {
    diff: &'a ketama::Diff<'a>,
    old: &'a Ring,
    new: &'a Ring,
}

impl Ranges<'_> {
    /// Whether each of Redis Cluster's slots is an arc.
    fn are_slots(&self) -> bool {
        ["hash", "buckets"].map(|option| self.old.dialect().option(option))
            == ["redis_slot", "16384"].map(|value| Some(value.to_owned()))
    }

    fn transfers(&self) -> impl Iterator<Item = Transfer<'_>> {
        const SLOT_LENGTH: u32 = 1 << 18;
        let are_slots = self.are_slots();
        let slots = move |transfer: &ketama::Transfer| {
            (transfer.first.div_ceil(SLOT_LENGTH), transfer.last / SLOT_LENGTH)
        };
        let holds_keys =
            move |transfer: &ketama::Transfer| !are_slots || slots(transfer).0 <= slots(transfer).1;
        self.diff.transfers().into_iter().flatten().filter(holds_keys).map(move |transfer| {
            Transfer {
                first_slot: are_slots.then(|| slots(&transfer).0),
                last_slot: are_slots.then(|| slots(&transfer).1),
                first: transfer.first,
                last: transfer.last,
                from: self.old.servers()[transfer.from].shown_address(),
                to: self.new.servers()[transfer.to].shown_address(),
            }
        })
    }
}

impl Serialize for Ranges<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.transfers())
    }
}

pub fn run(arguments: &Diff, out: &mut impl Write) -> Outcome {
    let old = arguments.source.ring(&arguments.old)?;
    let new = arguments.source.ring(&arguments.new)?;
    let differs = arguments.exit_code && old.fingerprint() != new.fingerprint();
    if differs && old.diff(&new).moved() == 0.0 {
        let differences = unseen_differences(&old, &new).join("; and in ");
        output::say(format_args!(
            "ketama: no key is seen to move, but the files differ in {differences}"
        ));
    }
    let status = if differs { Status::Doubtful } else { Status::Success };
    output::with_verdict(status, compare(arguments, old, new, out).map(drop), out)
}

/// What gives two rings different fingerprints, besides their keys' owners.
fn unseen_differences(old: &Ring, new: &Ring) -> Vec<String> {
    let options = ["hash", "avalanche", "key", "hash_tag", "key_suffix", "buckets", "empty_key"];
    let mut found: Vec<String> = options
        .into_iter()
        .filter(|option| old.dialect().option(option) != new.dialect().option(option))
        .map(|option| format!("{option}=, which may move keys of a kind that the sample lacks"))
        .collect();
    let zones: HashMap<&str, Option<&str>> =
        old.servers().iter().rev().map(|server| (server.address(), server.zone())).collect();
    let rezoned = new
        .servers()
        .iter()
        .find(|server| zones.get(server.address()).is_some_and(|&zone| zone != server.zone()));
    found.extend(
        rezoned.map(|server| format!("zones, as for {}", printable(server.shown_address()))),
    );
    if found.is_empty() {
        found.push("the order in which a key meets the other servers, which decides its replicas and where it goes when its server is down".into());
    }
    found
}

fn compare(arguments: &Diff, old: Ring, new: Ring, out: &mut impl Write) -> Outcome {
    let options =
        LogOptions { prefix: arguments.log.prefix.beside(&old, &new)?, ..arguments.log.clone() };
    let log = |path| Log { path, options: &options, ring: &old };
    if let Some(keys) = &arguments.keys {
        return print_moving_keys(out, &log(keys), &new);
    }
    let traffic = arguments.traffic.as_deref().map(|path| misses(&log(path), &new)).transpose()?;
    let is_unlike = |option: &&str| old.dialect().option(option) != new.dialect().option(option);
    let unmeasured: Vec<&str> = ["hash_tag", "key"].into_iter().filter(is_unlike).collect();
    // Under two hashes, every key is placed afresh however it is cut, so the sample holds.
    if !unmeasured.is_empty() && !is_unlike(&"hash") {
        return print_without_sample(arguments, &unmeasured, traffic, out);
    }
    let diff = old.diff(&new);
    if arguments.svg {
        svg::moves(out, &diff, traffic.map(|misses| (misses.moved, misses.unit)))?;
        return Ok(Status::Success);
    }
    if arguments.ranges && !diff.is_exact() {
        let cause = "there are no ranges to list: the two files hash keys differently, or into different numbers of buckets";
        return Err(Failure::Input(cause.to_owned()));
    }
    let rows = diff.changes().iter().map(|change| Row {
        address: change.server.shown_address(),
        old_weight: change.old_weight,
        new_weight: change.new_weight,
        old_share: change.kept + change.lost,
        new_share: change.kept + change.gained,
        gained: change.gained,
        lost: change.lost,
    });
    let report = Report {
        moved: diff.moved(),
        needless: diff.needless(),
        least_possible: diff.least_possible(),
        modulo: diff.moved_by_modulo(),
        exact: diff.is_exact(),
        unmeasured,
        replicas: arguments.replicas.map(|count| {
            let copies = diff.copies(count as usize);
            let [old_peak_to_fair, new_peak_to_fair] =
                [&old, &new].map(|ring| Share::peak_to_fair(&ring.replica_shares(count as usize)));
            Copies {
                count,
                copies: copies.made,
                least_possible: copies.least_possible,
                old_peak_to_fair,
                new_peak_to_fair,
            }
        }),
        traffic,
        servers: rows.collect(),
        ranges: arguments.ranges.then_some(Ranges { diff: &diff, old: &old, new: &new }),
    };
    if arguments.json { output::json(out, &report) } else { print(out, &report) }?;
    Ok(Status::Success)
}

/// The files cut keys differently, so a sample of plain keys would show nothing.
fn print_without_sample(
    arguments: &Diff,
    options: &[&str],
    traffic: Option<Misses>,
    out: &mut impl Write,
) -> Outcome {
    let options_text = options.join("= and ");
    let sentence = format!(
        "How many keys move depends on the keys, since the files differ in {options_text}=."
    );
    if arguments.svg || arguments.ranges || arguments.replicas.is_some() {
        return Err(Failure::Input(format!(
            "{sentence} Give real ones with --traffic or --keys, and no other option"
        )));
    }
    match traffic {
        _ if arguments.json => {
            let report =
                json!({ "moved": null, "exact": false, "unmeasured": options, "traffic": traffic });
            output::json(out, &report)?
        }
        Some(Misses { unit, moved, .. }) => {
            writeln!(out, "{sentence}\n\n{unit} moved {:>9}", percent(moved))?
        }
        None => writeln!(
            out,
            "{sentence} Give real ones with --traffic to count them, or with --keys to list them."
        )?,
    }
    Ok(Status::Success)
}

fn misses(log: &Log<'_>, new: &Ring) -> Result<Misses, Failure> {
    let mut moved = 0;
    let Total { count: requests, unit, layout, .. } = log
        .for_each_request(|key, count| moved += log.ring.move_of(new, key).map_or(0, |_| count))?;
    Ok(Misses { requests, unit, layout, moved: moved as f64 / requests as f64 })
}

fn print_moving_keys(out: &mut impl Write, log: &Log<'_>, new: &Ring) -> Outcome {
    let (old, is_raw, mut has_warned) = (log.ring, log.options.raw, false);
    log.for_each(|key, hashed, _| {
        let Some((from, to)) = old.move_of(new, hashed) else { return Ok(()) };
        let breaks_the_row = !is_raw && key.iter().any(|byte| b"\t\n\r".contains(byte));
        let encoded = breaks_the_row.then(|| percent_encode(key, ESCAPED).to_string());
        if breaks_the_row && !std::mem::replace(&mut has_warned, true) {
            output::warn("a key with a tab or a line end is printed URL-encoded");
        }
        let fields = [
            encoded.as_ref().map_or(key, String::as_bytes),
            b"\t",
            output::address_to_print(&old.servers()[from]),
            b"\t",
            output::address_to_print(&new.servers()[to]),
            b"\n",
        ];
        Ok(fields.iter().try_for_each(|field| out.write_all(field))?)
    })?;
    Ok(Status::Success)
}

fn print(out: &mut impl Write, report: &Report<'_>) -> io::Result<()> {
    if !report.exact {
        writeln!(
            out,
            "The files hash keys differently, or into different numbers of buckets, so these figures are sampled, not exact.\n"
        )?;
    }
    for (title, fraction) in [
        ("keys moved", report.moved),
        ("  needlessly", report.needless),
        ("new shares need", report.least_possible),
        ("with hash % n", report.modulo),
    ]
    .into_iter()
    .map(|(title, fraction)| (title.to_owned(), fraction))
    .chain(
        report.traffic.as_ref().map(|traffic| (format!("{} moved", traffic.unit), traffic.moved)),
    ) {
        writeln!(out, "{title:<16}{:>8}", percent(fraction))?;
    }
    if let Some(Copies { count, copies, least_possible, old_peak_to_fair, new_peak_to_fair }) =
        report.replicas
    {
        let (copies, least) = (percent(copies), percent(least_possible));
        writeln!(
            out,
            "\n{count} replicas: copies {copies} of the keys (the new shares need {least}); the fullest server goes from {old_peak_to_fair:.4} to {new_peak_to_fair:.4} times its fair share of the copies"
        )?;
    }
    writeln!(out)?;
    let rows = report.servers.iter().map(|row| {
        let weight = match (row.old_weight, row.new_weight) {
            (Some(old), Some(new)) if old == new => old.to_string(),
            (Some(old), Some(new)) => format!("{old} -> {new}"),
            (None, Some(new)) => format!("added {new}"),
            (_, None) => "removed".to_owned(),
        };
        let [before, after, gains, loses] =
            [row.old_share, row.new_share, row.gained, row.lost].map(percent);
        [printable(row.address), weight, before, after, gains, loses]
    });
    output::table(out, ["server", "weight", "before", "after", "gains", "loses"], rows.collect())?;
    if let Some(ranges) = &report.ranges {
        writeln!(
            out,
            "\nfirst\tlast\tfrom\tto{}",
            if ranges.are_slots() { "\tfirst_slot\tlast_slot" } else { "" }
        )?;
        for Transfer { first, last, first_slot, last_slot, from, to } in ranges.transfers() {
            let slots = first_slot.zip(last_slot).map(|(first, last)| format!("\t{first}\t{last}"));
            writeln!(
                out,
                "{first}\t{last}\t{}\t{}{}",
                printable(from),
                printable(to),
                slots.unwrap_or_default()
            )?;
        }
    }
    Ok(())
}
