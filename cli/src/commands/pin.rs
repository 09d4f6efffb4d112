//! `ketama pin`.

use std::io::Write;

use crate::args::Pin;
use crate::io::destination::Origin;
use crate::io::input;
use crate::io::output::{Outcome, Status, say_warnings};

pub fn run(arguments: &Pin, out: &mut impl Write) -> Outcome {
    let file = input::server_file(&arguments.file)?;
    say_warnings(&file.ring()?, input::name_of(&arguments.file));
    let pinned = file.pin()?;
    arguments.destination.write(&pinned.text, Origin::ServerFiles(&[&arguments.file]), out)?;
    Ok(Status::Success)
}
