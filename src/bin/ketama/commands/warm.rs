//! `ketama warm`.

use std::io::{self, Write};

use crate::args::Warm;
use crate::io::input;
use crate::io::output::{
    self, Failure, Outcome, Status, counted, printable, say, say_warnings, with_verdict,
};
use crate::warm;
use crate::warm::events::{Event, Events};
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
    report.errors = match warm::run(arguments, &old_file, [&old, &new], &mut report, out) {
        Ok(()) => Vec::new(),
        Err(Failure::Several(failures)) => failures.iter().map(ToString::to_string).collect(),
        Err(failure) => vec![failure.to_string()],
    };
    let printed = match (arguments.json, arguments.follow) {
        (true, true) => {
            let event = if report.errors.is_empty() { Event::Finished } else { Event::Stopped };
            Events::new(out, true).emit(&event(&report));
            Ok(())
        }
        (true, false) => output::json(out, &report),
        (false, _) => print(out, arguments, &report),
    };
    let printed = printed.and_then(|()| out.flush());
    report.errors.iter().for_each(|error| say(format_args!("ketama: {error}")));
    let status = if report.errors.is_empty() { Status::Success } else { Status::Failure };
    with_verdict(status, printed.map_err(Into::into), out)
}

fn print(out: &mut impl Write, arguments: &Warm, report: &Report) -> io::Result<()> {
    let (done, has_failed) = (&report.done, !report.errors.is_empty());
    let is_only_counting = arguments.dry_run && !arguments.finish;
    let actions = [
        (done.leftovers_deleted, "leftovers deleted from the new servers"),
        (done.copied, "copied"),
        (done.copied_back, "copied back to the old servers"),
        (report.copies_evicted, "of the copies were evicted again, as their new server is full"),
        (done.already_current, "copies were up to date"),
        (done.deletes_carried, "deleted, because the other server's item was"),
        (done.written_on_new, "kept as a client wrote them on the new server"),
        (done.written_on_both, "written on both servers; the new server's value is kept"),
        (
            done.missing_on_new,
            "deleted, expired or evicted on the new server, and not brought back",
        ),
        (done.in_doubt, "left as misses, because their right value is in doubt"),
        (done.old_copies_deleted, "deleted from the old servers"),
    ];
    if has_failed && actions.iter().all(|&(count, _)| count == 0) {
        return Ok(());
    }
    if is_only_counting && !report.transfers.is_empty() {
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
    if report.client_copies > 1 {
        writeln!(out, "The clients keep {} copies of each.", report.client_copies)?;
    }
    let findings = [
        (report.left_alone, "left alone, as session locks or because of their prefix"),
        (report.leftovers, "leftovers, on a server where neither ring looks; they are ignored"),
        (
            if is_only_counting { report.already_on_new } else { 0 },
            "on their new server already, as leftovers or copies",
        ),
    ];
    for (count, what) in findings.into_iter().chain(actions).filter(|&(count, _)| count > 0) {
        writeln!(out, "{count:>9} {what}")?;
    }
    match (has_failed, arguments.dry_run, arguments.finish || arguments.follow) {
        (true, ..) => Ok(()),
        (_, true, _) => writeln!(out, "This was a dry run: nothing was written."),
        _ if report.is_idle => {
            writeln!(out, "The two files place every key alike, so there is nothing to do.")
        }
        (.., true) => writeln!(out, "The change is finished."),
        _ => writeln!(
            out,
            "Next, switch the clients to the new file, and then run this again with --finish."
        ),
    }
}
