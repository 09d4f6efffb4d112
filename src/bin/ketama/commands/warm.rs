//! `ketama warm`.

use std::io::Write;

use ketama_warm::driver::{Driver, block_on};
use ketama_warm::{Done, Event, Notice, Reason, Report};
use serde_json::{Value, json};

use crate::args::Warm;
use crate::io::output::{self, Failure, Outcome, Status, say, say_warnings, with_verdict};
use crate::io::{allocator, input, progress};
use crate::warm::messages::{Message, Wording};
use crate::warm::rings::Rings;
use crate::warm::{printing, setup};

#[derive(Default)]
struct Ending {
    fingerprints: [Option<String>; 2],
    report: Report,
    failures: Vec<Message>,
}

pub fn run(arguments: &Warm, out: &mut impl Write) -> Outcome {
    if !(arguments.follow || arguments.finish || arguments.status || arguments.dry_run) {
        say(
            "ketama: say how to change the pool: run the same command with --follow. Nothing was written.",
        );
        return Ok(Status::Usage);
    }
    let (mut ending, mut status) =
        (Ending::default(), if arguments.status { Status::Doubtful } else { Status::Failure });
    if let Err(failure) = work(arguments, out, &mut ending) {
        ending.failures.push(Message {
            reason: "bad_input",
            message: failure.to_string(),
            command: None,
            advice: Vec::new(),
        });
        status = Status::Failure;
    }
    let has_failed = !ending.failures.is_empty();
    let printed = match (&ending.report.status, arguments.json) {
        (_, true) if arguments.follow => {
            let event = json!({ "event": if has_failed { "stopped" } else { "finished" } });
            printing::line(out, printing::merged([event, ending.to_json()]));
            Ok(())
        }
        (_, true) => output::json(out, &ending.to_json()),
        (Some(status), _) => printing::status(out, status, arguments.timeout),
        (None, _) => printing::summary(out, arguments, &ending.report, has_failed),
    };
    // After a hang-up there is no terminal to print on, which is no reason for another status.
    let printed = printed
        .and_then(|()| out.flush())
        .or_else(|error| if arguments.follow { Ok(()) } else { Err(error) });
    ending.failures.iter().for_each(|failure| say(format_args!("ketama: {}", failure.message)));
    with_verdict(
        if has_failed { status } else { Status::Success },
        printed.map_err(Into::into),
        out,
    )
}

fn work(arguments: &Warm, out: &mut impl Write, ending: &mut Ending) -> Result<(), Failure> {
    let files = [input::server_file(&arguments.old)?, input::server_file(&arguments.new)?];
    let [old, new] = [files[0].ring()?, files[1].ring()?];
    say_warnings(&old, input::name_of(&arguments.old));
    say_warnings(&new, input::name_of(&arguments.new));
    ending.fingerprints = [&old, &new].map(|ring| Some(ring.fingerprint().into()));
    let rings = Rings::new(&old, &new)?;
    let access = setup::access(arguments, &rings)?;
    let options = setup::options(arguments, &rings)?;
    let (wording, mut has_been_ready) =
        (Wording { arguments, files: files.each_ref(), rings: &rings }, false);
    let no_memory = wording.message(&Notice::new(Reason::OutOfMemory, &options));
    prepare_for_no_memory(arguments, no_memory, ending);
    progress::now("connecting");
    let on_event = |event| {
        has_been_ready |= matches!(event, Event::Ready { .. });
        printing::event(out, &wording, event);
    };
    let driver = Driver::new(access, on_event);
    let mut driver =
        driver.map_err(|error| Failure::Input(format!("cannot wait for connections: {error}")))?;
    let (report, notices) = block_on(ketama_warm::run(&mut driver, &rings, &options));
    drop(driver);
    ending.failures = notices.iter().map(|notice| wording.message(notice)).collect();
    ending.report = report;
    if has_been_ready {
        // These say how keys stood at some moment, and not what was done.
        ending.report.done =
            Done { already_current: 0, missing_on_new: 0, written_on_new: 0, ..ending.report.done };
    }
    Ok(())
}

/// Outside its table of keys, that ends the run as a kill would, which the next run mends; but a script still gets its reason.
fn prepare_for_no_memory(arguments: &Warm, failure: Message, ending: &mut Ending) {
    let for_stderr = format!("ketama: {}\n", failure.message);
    ending.failures.push(failure);
    let event = if arguments.follow { json!({ "event": "stopped" }) } else { json!({}) };
    let report =
        arguments.json.then(|| format!("{}\n", printing::merged([event, ending.to_json()])));
    ending.failures.clear();
    allocator::set_message(report.unwrap_or_default(), for_stderr);
}

impl Ending {
    fn to_json(&self) -> Value {
        let (first, errors) = (
            self.failures.first(),
            Vec::from_iter(self.failures.iter().map(|failure| &failure.message)),
        );
        let figures = match &self.report.status {
            Some(status) => json!(status),
            None => json!(self.report),
        };
        let rest = json!({
            "old_fingerprint": self.fingerprints[0],
            "new_fingerprint": self.fingerprints[1],
            "errors": errors,
            "reason": first.map(|failure| failure.reason),
            "command": first.and_then(|failure| failure.command.as_ref()),
            "failures": self.failures,
        });
        printing::merged([figures, rest])
    }
}
