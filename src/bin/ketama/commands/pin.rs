//! `ketama pin`.

use std::io::Write;

use ketama::{Dialect, Share};

use crate::args::Pin;
use crate::io::destination::Origin;
use crate::io::input;
use crate::io::output::{Outcome, Status, percent, say, say_warnings, warn};

pub fn run(arguments: &Pin, out: &mut impl Write) -> Outcome {
    let file = input::server_file(&arguments.file)?;
    let ring = file.ring()?;
    say_warnings(&ring, input::name_of(&arguments.file));
    let is_stable = ring.dialect().name() == Dialect::STABLE.name();
    let before = arguments.balance.then(|| Share::peak_to_fair(&ring.shares()));
    // Pinning builds two rings of its own.
    drop(ring);
    let pinned = if arguments.balance { file.pin_balanced() } else { file.pin() }?;
    if arguments.balance && is_stable {
        warn(
            "warning: this file's counts are taken as the target weights, which does harm if they were balanced before; `ketama plan` keeps the target weights",
        );
    }
    if let Some(before) = before {
        let (moved, after) = (percent(pinned.moved), pinned.peak_to_fair);
        say(format_args!(
            "ketama: balancing moves {moved} of the keys; by the old weights, the fullest server goes from {before:.3} to {after:.3} times its fair share"
        ));
    }
    arguments.destination.write(&pinned.text, Origin::ServerFiles(&[&arguments.file]), out)?;
    Ok(Status::Success)
}
