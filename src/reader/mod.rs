//! The text of a server file to a list.

mod as_written;
mod configuration;
mod directive;
mod encoding;
mod line;
pub mod original;
mod titles;

pub use as_written::read as read_as_written;
pub use directive::is_directive;
pub use encoding::{decode, lines};
pub use line::{parse as parse_line, split_comment, write as write_line};
pub use original::STOPPER as ORIGINAL_STOPPER;

use crate::list::List;
use crate::report::limits::MAX_FILE_BYTES;
use crate::report::memory::ensure_room_for_list;
use crate::{Error, ErrorKind, WarningKind};

/// Reads the original's way if the file could be serving under the original, else as written.
pub fn read(text: &[u8]) -> Result<List, Error> {
    if text.len() > MAX_FILE_BYTES {
        return Err(ErrorKind::FileTooLarge.into());
    }
    ensure_room_for_list(original::most_servers(text), text.len())?;
    let loaded = original::load(text);
    let original_loads_it = loaded.is_some();
    let served = loaded.filter(|loaded| loaded.could_serve);
    let mut list = served.map_or_else(|| read_as_written(text, None), |served| Ok(served.list))?;
    if original_loads_it && list.dialect.is_planned() {
        list.warnings.push(WarningKind::OriginalWouldLoad.at(None));
    }
    Ok(list)
}
