//! The server file: its text to a list, and a list to its text.

mod as_written;
mod configuration;
mod directive;
mod encoding;
mod line;
pub mod notes;
pub mod original;
mod seal;
mod titles;
pub mod write;

pub use as_written::{read as read_as_written, read_target_list};
pub use directive::declared_in;
pub use encoding::{decode, lines};
pub use line::{parse as parse_line, split_comment};

use crate::dialect::List;
use crate::memory::ensure_room_for_list;
use crate::report::error::{Error, ErrorKind};
use crate::report::limits::MAX_FILE_BYTES;
use crate::report::warning::WarningKind;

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
