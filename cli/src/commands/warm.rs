//! `ketama warm`.

use std::io::{self, Write};

use ketama_warm::driver::{Driver, block_on};
use ketama_warm::{Done, Event, Exit, Mode, Reason, Report, advise};
use serde_json::{Value, json};

use crate::args::Warm;
use crate::io::output::{self, Failure, Outcome, Status, say, say_warnings, with_verdict};
use crate::io::{allocator, input, progress};
use crate::warm::advice::{shell_line, words};
use crate::warm::hints::Hints;
use crate::warm::messages::{Message, Wording};
use crate::warm::printing::{self, Printer};
use crate::warm::rings::Rings;
use crate::warm::setup;

#[derive(Default)]
struct Ending {
    fingerprints: [Option<String>; 2],
    report: Report,
    failures: Vec<Message>,
}

pub fn run(arguments: &Warm, out: &mut impl Write) -> Outcome {
    match arguments.mode() {
        None => Ok(explain_usage(arguments)),
        // Standard output is the deploy command's.
        Some(Mode::Deploy) => {
            run_in(Mode::Deploy, arguments, &mut io::LineWriter::new(io::stderr()))
        }
        Some(mode) => run_in(mode, arguments, out),
    }
}

fn explain_usage(arguments: &Warm) -> Status {
    let line = |mode: Mode| shell_line(&words(&setup::given_options(mode, arguments), arguments));
    say(format_args!(
        "ketama: say how the clients will be switched. Nothing was written.\n  \
         To let warm run your deploy command, run: {} ./your-deploy-command\n  \
         To switch the clients yourself, once warm prints Ready, run: {}",
        line(Mode::Deploy),
        line(Mode::Follow)
    ));
    Status::Usage
}

fn run_in(mode: Mode, arguments: &Warm, out: &mut impl Write) -> Outcome {
    let mut ending = Ending::default();
    let mut status = if mode == Mode::Status { Status::Doubtful } else { Status::Failure };
    if let Err(failure) = work(mode, arguments, out, &mut ending) {
        let message = failure.to_string();
        ending.failures.push(Message {
            reason: "bad_input",
            message,
            command: None,
            advice: Vec::new(),
        });
        status = Status::Failure;
    }
    let has_failed = !ending.failures.is_empty();
    progress::end();
    let printed = match (&ending.report.status, arguments.json) {
        (_, true) if arguments.has_events() => {
            let event = json!({ "event": if has_failed { "stopped" } else { "finished" } });
            writeln!(out, "{}", printing::merged([event, ending.to_json()]))
        }
        (_, true) => output::json(out, &ending.to_json()),
        (Some(status), _) => printing::status(out, status, arguments.timeout),
        (None, _) => printing::summary(out, arguments, &ending.report, has_failed),
    };
    // After a hang-up there is no terminal to print on, which is no reason for another status.
    let printed = printed
        .and_then(|()| out.flush())
        .or_else(|error| if arguments.has_events() { Ok(()) } else { Err(error) });
    for failure in ending.failures.iter().filter(|_| !arguments.has_json_on_stderr()) {
        say(format_args!("ketama: {}", failure.message));
    }
    with_verdict(
        if has_failed { status } else { Status::Success },
        printed.map_err(Into::into),
        out,
    )
}

fn work(
    mode: Mode,
    arguments: &Warm,
    out: &mut impl Write,
    ending: &mut Ending,
) -> Result<(), Failure> {
    setup::find_command(arguments)?;
    let files = [arguments.source.read(&arguments.old)?, arguments.source.read(&arguments.new)?];
    let old = files[0].ring()?;
    let new = files[1].ring()?;
    say_warnings(&old, input::name_of(&arguments.old));
    say_warnings(&new, input::name_of(&arguments.new));
    ending.fingerprints = [&old, &new].map(|ring| Some(ring.fingerprint().into()));
    setup::warn_if_unchecked(arguments, &old, &new);
    let rings = Rings::new(&old, &new, &arguments.prefix)?;
    let access = setup::access(arguments, &rings)?;
    let options = setup::options(mode, arguments, &rings)?;
    let hints = Hints { arguments, files: files.each_ref(), rings: &rings };
    let wording = Wording { arguments, options: &options, rings: &rings, hints };
    prepare_for_no_memory(&wording, ending);
    progress::now("connecting");
    let mut printer = Printer::new(&wording);
    let mut has_followed = false;
    let on_event = |event: Event| {
        has_followed |= event.begins_following();
        printer.event(out, event);
    };
    let driver = Driver::new(access, arguments.command.clone(), on_event);
    let mut driver =
        driver.map_err(|error| Failure::Input(format!("cannot wait for connections: {error}")))?;
    let (report, notices) = block_on(ketama_warm::run(&mut driver, &rings, &options));
    drop(driver);
    ending.failures = notices.iter().map(|notice| wording.message(notice)).collect();
    ending.report = report;
    if has_followed {
        // These say how keys stood at some moment, and not what was done.
        ending.report.done =
            Done { already_current: 0, missing_on_new: 0, written_on_new: 0, ..ending.report.done };
    }
    Ok(())
}

/// Outside the table of keys, a lack of memory ends the run as a kill would. A script still gets its reason.
fn prepare_for_no_memory(wording: &Wording, ending: &mut Ending) {
    let arguments = wording.arguments;
    let failure = wording.message(&advise(Reason::OutOfMemory, wording.options));
    let text = format!("ketama: {}\n", failure.message);
    ending.failures.push(failure);
    let event = if arguments.has_events() { json!({ "event": "stopped" }) } else { json!({}) };
    let json = format!("{}\n", printing::merged([event, ending.to_json()]));
    ending.failures.clear();
    match (arguments.has_json_on_stderr(), arguments.json) {
        (true, _) => allocator::set_message(String::new(), json),
        (false, true) => allocator::set_message(json, text),
        (false, false) => allocator::set_message(String::new(), text),
    }
}

impl Ending {
    fn to_json(&self) -> Value {
        let first = self.failures.first();
        let figures = match &self.report.status {
            Some(status) => json!(status),
            None => json!(self.report),
        };
        let rest = json!({
            "old_fingerprint": self.fingerprints[0],
            "new_fingerprint": self.fingerprints[1],
            "ended_on": self.report.ended_on.map(|ring| ["old", "new"][ring]),
            "command_status": self.report.command_exit.as_ref().map(Exit::status),
            "errors": Vec::from_iter(self.failures.iter().map(|failure| &failure.message)),
            "reason": first.map(|failure| failure.reason),
            "command": first.and_then(|failure| failure.command.as_ref()),
            "failures": self.failures,
        });
        printing::merged([figures, rest])
    }
}
