//! `ketama warm`.

use std::io::{self, Write};

use crate::args::Warm;
use crate::io::input;
use crate::io::output::{
    self, Outcome, Status, counted, printable, say, say_warnings, with_verdict,
};
use crate::warm::pass;
use crate::warm::report::Report;

pub fn run(arguments: &Warm, out: &mut impl Write) -> Outcome {
    let old_file = input::server_file(&arguments.old)?;
    let (old, new) = (old_file.ring()?, input::ring(&arguments.new)?);
    say_warnings(&old, input::name_of(&arguments.old));
    let mut report = Report {
        old_fingerprint: old.fingerprint().to_owned(),
        new_fingerprint: new.fingerprint().to_owned(),
        ..Report::default()
    };
    if let Err(failures) = pass::run(arguments, &old_file, &old, &new, &mut report) {
        report.errors = failures.0.iter().map(ToString::to_string).collect();
        // Each old server may have met the same dead new one.
        report.errors.sort();
        report.errors.dedup();
    }
    let printed =
        if arguments.json { output::json(out, &report) } else { print(out, arguments, &report) };
    let printed = printed.and_then(|()| out.flush());
    report.errors.iter().for_each(|error| say(format_args!("ketama: {error}")));
    let status = if report.errors.is_empty() { Status::Success } else { Status::Failure };
    with_verdict(status, printed.map_err(Into::into), out)
}

fn print(out: &mut impl Write, arguments: &Warm, report: &Report) -> io::Result<()> {
    let (done, has_failed) = (&report.done, !report.errors.is_empty());
    let actions = [
        (done.leftovers_deleted.get(), "leftovers deleted from the new servers"),
        (done.copied.get(), "copied"),
        (done.already_current.get(), "copies were up to date"),
        (done.deletes_carried.get(), "copies deleted, because the original is gone"),
        (done.written_on_new.get(), "kept as a client wrote them on the new server"),
        (done.written_on_both.get(), "written on both servers; the new server's value is kept"),
        (
            done.missing_on_new.get(),
            "deleted, expired or evicted on the new server, and not brought back",
        ),
        (done.in_doubt.get(), "left as misses, because their right value is in doubt"),
        (done.old_copies_deleted.get(), "deleted from the old servers"),
    ];
    if has_failed && actions.iter().all(|&(count, _)| count == 0) {
        return Ok(());
    }
    if arguments.dry_run && !report.transfers.is_empty() {
        let rows = report.transfers.iter().map(|one| {
            [printable(&one.from), printable(&one.to), one.items.to_string(), one.bytes.to_string()]
        });
        output::table(out, ["from", "to", "items", "bytes"], rows.collect())?;
        writeln!(out)?;
    }
    writeln!(
        out,
        "The servers hold {}, of which {} change server.",
        counted(report.listed as usize, "item"),
        report.moving
    )?;
    let findings = [
        (report.left_alone, "left alone, because of their prefix"),
        (report.leftovers, "leftovers, on a server where neither ring looks; they are ignored"),
        (
            if arguments.dry_run { report.already_on_new } else { 0 },
            "on their new server already, as leftovers or copies",
        ),
    ];
    for (count, what) in findings.into_iter().chain(actions).filter(|&(count, _)| count > 0) {
        writeln!(out, "{count:>9} {what}")?;
    }
    match (has_failed, arguments.dry_run, arguments.finish) {
        (true, ..) => Ok(()),
        (_, true, _) => writeln!(out, "This was a dry run: nothing was written."),
        _ if report.old_fingerprint == report.new_fingerprint => {
            writeln!(out, "The two files place every key alike, so there is nothing to do.")
        }
        (.., true) => writeln!(out, "The change is finished."),
        _ => writeln!(
            out,
            "Next, switch the clients to the new file, and then run this again with --finish."
        ),
    }
}
