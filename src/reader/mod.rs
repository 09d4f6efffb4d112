//! The text of a server file to a list.

mod as_written;
mod directive;
mod encoding;
mod line;
mod original;

pub use as_written::read as read_as_written;
pub use directive::is_directive;
pub use encoding::{decode, lines};
pub use line::{parse as parse_line, split_comment};
pub use original::load as load_as_original;

use crate::limits::MAX_FILE_BYTES;
use crate::list::List;
use crate::memory::ensure_room_for_list;
use crate::{Error, ErrorKind};

/// Reads the original's way if the file could be serving under the original, else as written.
pub fn read(text: &[u8]) -> Result<List, Error> {
    if text.len() > MAX_FILE_BYTES {
        return Err(ErrorKind::FileTooLarge.into());
    }
    let line_ends = text.iter().filter(|byte| matches!(byte, b'\n' | b'\r')).count();
    ensure_room_for_list(line_ends + text.len() / 126 + 1, text.len())?;
    match original::read(text) {
        Some(list) => Ok(list),
        None => read_as_written(text, None),
    }
}
