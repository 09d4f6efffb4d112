//! Reading a file in bounded time and memory, whatever the path names.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::report::error::{Error, ErrorKind};
use crate::report::limits::MAX_FILE_BYTES;

/// How long a pipe's writer has to finish.
const LONGEST_WAIT_FOR_A_PIPE: Duration = Duration::from_secs(2);

/// While a link is swapped and its old target deleted, as Kubernetes does to a mounted file, an open
/// that has passed the link finds nothing. The next one finds the new target.
const TRIES_AT_A_MISSING_FILE: usize = 8;

/// The bytes, and the status that the file had before they were read.
pub fn read_file(path: &Path) -> Result<(Vec<u8>, Metadata), Error> {
    open_and_read(path).map_err(|kind| Error::from(kind).in_file(path))
}

/// Waits for no FIFO's writer and adopts no terminal, but does wait for a lease to break, which
/// the kernel bounds.
fn open(path: &Path) -> io::Result<File> {
    let with = |flags| File::options().read(true).custom_flags(libc::O_NOCTTY | flags).open(path);
    match with(libc::O_NONBLOCK) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock && path.is_file() => with(0),
        opened => opened,
    }
}

fn open_and_read(path: &Path) -> Result<(Vec<u8>, Metadata), ErrorKind> {
    let is_there = |tried: &io::Result<File>| !matches!(tried, Err(error) if error.kind() == io::ErrorKind::NotFound);
    let early = (1..TRIES_AT_A_MISSING_FILE).map(|_| open(path)).find(is_there);
    let file = early.unwrap_or_else(|| open(path)).map_err(ErrorKind::Io)?;
    let metadata = file.metadata().map_err(ErrorKind::Io)?;
    let is_pipe = metadata.file_type().is_fifo();
    if !metadata.is_file() && !is_pipe {
        return Err(ErrorKind::NotAFile(if metadata.is_dir() {
            "a directory"
        } else {
            "a device"
        }));
    }
    if metadata.len() > MAX_FILE_BYTES as u64 {
        return Err(ErrorKind::FileTooLarge);
    }
    let text = read_to_end(file, metadata.len() as usize)?;
    if is_pipe && text.is_empty() {
        return Err(ErrorKind::NotAFile("a pipe that nobody writes to"));
    }
    Ok((text, metadata))
}

fn read_to_end(mut file: File, expected: usize) -> Result<Vec<u8>, ErrorKind> {
    let (mut text, mut filled) = (Vec::new(), 0);
    let mut first_wait = None;
    while filled <= MAX_FILE_BYTES {
        if filled == text.len() {
            let size = (2 * filled).clamp(expected + 1, MAX_FILE_BYTES + 1);
            text.try_reserve_exact(size - filled).map_err(|_| ErrorKind::OutOfMemory)?;
            text.resize(size, 0);
        }
        match file.read(&mut text[filled..]) {
            // A read that stops at the expected size with room to spare has met the end.
            Ok(count) if count == 0 || filled + count == expected => {
                text.truncate(filled + count);
                return Ok(text);
            }
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                if first_wait.get_or_insert_with(Instant::now).elapsed() > LONGEST_WAIT_FOR_A_PIPE {
                    return Err(ErrorKind::NotAFile(
                        "a pipe whose writer did not finish in 2 seconds",
                    ));
                }
                std::thread::sleep(Duration::from_millis(1));
            }
            Err(error) => return Err(ErrorKind::Io(error)),
        }
    }
    Err(ErrorKind::FileTooLarge)
}
