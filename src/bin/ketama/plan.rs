//! `ketama plan`.

use std::io::Write;

use crate::args::Plan;
use crate::input;
use crate::output::{Outcome, Status, counted, percent, say, say_warnings};

pub fn run(arguments: &Plan, out: &mut impl Write) -> Outcome {
    let current = input::server_file(&arguments.current)?;
    let wished = arguments.wished.as_deref().map(input::server_file).transpose()?;
    let ring = current.ring()?;
    // A planned file's warnings ask for just what is being done.
    if ring.dialect().name() != "planned" {
        say_warnings(&ring, input::name_of(&arguments.current));
    }
    drop(ring);
    let plan = current.plan(wished.as_ref(), arguments.max_move)?;
    let (moved, least, [before, after]) =
        (percent(plan.moved), percent(plan.least_possible), plan.peak_to_fair);
    let steps = match plan.steps_left {
        Some(steps) => format!("{} left", counted(steps as usize, "step")),
        None => "all steps left".to_owned(),
    };
    say(format_args!(
        "ketama: moves {moved} of the keys (least possible in all: {least}); peak/fair {before:.4} -> {after:.4}; {steps}"
    ));
    out.write_all(&plan.text)?;
    Ok(Status::Success)
}
