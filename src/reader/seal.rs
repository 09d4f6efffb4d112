//! Whether a file that we wrote is still complete. A lost line would not show otherwise, and nor
//! would another hash under a plan's points. Earlier releases' files with no seal are taken as they are.

use std::collections::{HashMap, HashSet};

use super::{encoding, notes};
use crate::dialect::{Dialect, List};
use crate::report::error::{CUT_SHORT, Error, ErrorKind};

const ALTERED: &str = "the directive is not the one that these points were planned for, and would move keys; put back the first line as `ketama plan` wrote it";
const BOTH_SIDES: &str = "this server is listed twice with points from two plans, as when both sides of a merge conflict are kept; keep one side whole, and plan the other's change again";
pub const MARKERS: &str = "this file has an unresolved merge conflict; keep one side whole, and make the other's change again";

/// The check of a planned file's directive. Fails if the text is cut short.
pub fn find(text: &[u8]) -> Result<Option<String>, Error> {
    let field = |name: &str| encoding::lines(text).find_map(|(_, line)| notes::value(line, name));
    let check = field("directive=");
    let needs_end = check.is_some() || field("end_line=").is_some();
    if needs_end && !encoding::lines(text).any(|(_, line)| notes::is_end(line)) {
        return Err(ErrorKind::NotAList(CUT_SHORT).into());
    }
    Ok(check.map(String::from))
}

pub fn verify(check: &str, declared: Option<Dialect>, list: &List) -> Result<(), Error> {
    if declared.is_none_or(|dialect| notes::check_of(dialect) != check) {
        return Err(ErrorKind::NotAList(ALTERED).into());
    }
    // A line that was given another's address by hand shares no point with it.
    let mut firsts = HashMap::new();
    for (index, server) in list.servers.iter().enumerate() {
        let first = *firsts.entry(server.address_bytes()).or_insert(server);
        if let Some((earlier, later)) =
            first.points().zip(server.points()).filter(|_| !std::ptr::eq(first, server))
        {
            let earlier: HashSet<&u32> = earlier.positions.iter().collect();
            if later.positions.iter().any(|position| earlier.contains(position)) {
                return Err(ErrorKind::NotAList(BOTH_SIDES).at(list.line_of(index)));
            }
        }
    }
    Ok(())
}

/// The line of the first server with points, if the end line stands before even that. Release 2.1.0
/// adds servers after the end line, so a few there are no sign of harm.
pub fn first_unguarded(text: &[u8], list: &List) -> Option<usize> {
    let (end, _) = encoding::lines(text).filter(|(_, line)| notes::is_end(line)).last()?;
    let first = list.servers.iter().position(|server| server.points().is_some())?;
    list.line_of(first).filter(|&line| line > end)
}

/// The first line that git marks a conflict with.
pub fn conflict_marker(text: &[u8]) -> Option<usize> {
    let is_marker = |line: &[u8]| {
        [b"<<<<<<<", b"=======", b">>>>>>>"]
            .iter()
            .any(|mark| line.starts_with(*mark) && line.get(7).is_none_or(|&next| next == b' '))
    };
    encoding::lines(text).find(|(_, line)| is_marker(line)).map(|(number, _)| number)
}
