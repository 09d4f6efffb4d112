//! Moving a live pool's items from one ring to another. docs/warm.md says what is guaranteed, and
//! docs/architecture.md how the parts fit.
//!
//! `rule` says what to do with one key, `settle` does it in batches, and `agreements` remembers the
//! result. `survey`, `sweep` and `listen` name the keys. `first_pass`, `follow` and `finish` put these in order.

mod agreements;
mod change;
mod copies;
mod dead;
mod diagnosis;
pub mod events;
mod evidence;
mod finish;
mod first_pass;
mod fit;
mod follow;
mod guards;
mod journal;
mod journal_1;
mod listen;
mod marker;
mod pace;
mod pool;
pub mod report;
mod rule;
mod servers;
mod settle;
mod survey;
mod sweep;
mod switch;
mod usage;

use std::io::Write;

use ketama::{Ring, ServerFile};

use crate::args::Warm;
use crate::io::output::Failure;
use change::Change;
use report::Report;

pub fn run(
    arguments: &Warm,
    old_file: &ServerFile,
    rings: [&Ring; 2],
    report: &mut Report,
    out: &mut dyn Write,
) -> Result<(), Failure> {
    let mut change = Change::open(arguments, old_file, rings, report)?;
    match (arguments.follow, arguments.finish) {
        (true, _) => change.follow(out),
        (_, true) => change.finish(),
        _ => change.first_pass(),
    }
}
