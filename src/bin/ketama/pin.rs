//! `ketama pin`.

use std::io::Write;

use ketama::ServerFile;

use crate::args::Pin;
use crate::output::{Outcome, Status, percent, say, say_warnings};

pub fn run(arguments: &Pin, out: &mut impl Write) -> Outcome {
    let file = ServerFile::open(&arguments.file)?;
    say_warnings(&file.ring()?, &arguments.file);
    let mut pinned = file.pin()?;
    if arguments.balance {
        let before = pinned.peak_to_fair;
        pinned = file.pin_balanced()?;
        let (moved, after) = (percent(pinned.moved), pinned.peak_to_fair);
        say(format_args!(
            "ketama: balancing moves {moved} of the keys; peak/fair by the old weights goes from {before:.3} to {after:.3}"
        ));
    }
    out.write_all(&pinned.text)?;
    Ok(Status::Success)
}
