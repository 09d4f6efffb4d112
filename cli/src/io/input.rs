//! Files named on the command line, where `-` is standard input.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use ketama::{ErrorKind, Ring, ServerFile};

use crate::io::output::{Failure, printable, say_warnings};

/// A byte over the library's limit, so that the library words the error.
const MOST_BYTES: u64 = (16 << 20) + 1;

pub fn is_stdin(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// For messages.
pub fn name_of(path: &Path) -> &Path {
    if is_stdin(path) { Path::new("standard input") } else { path }
}

pub fn failure_in(path: &Path, cause: &str) -> Failure {
    Failure::Input(format!("{cause} ({})", printable(&name_of(path).to_string_lossy())))
}

/// Standard input, if the path stands for it. It can be had only once.
pub fn claim_stdin(path: &Path) -> Result<Option<io::StdinLock<'static>>, Failure> {
    static IS_CLAIMED: AtomicBool = AtomicBool::new(false);
    if is_stdin(path) && IS_CLAIMED.swap(true, Ordering::Relaxed) {
        return Err(Failure::Input("standard input can serve for only one thing; give the other as a file, or keys as arguments".to_owned()));
    }
    Ok(is_stdin(path).then(|| io::stdin().lock()))
}

fn refuse_if_also_output(path: &Path) -> Result<(), Failure> {
    let output =
        io::stdout().as_fd().try_clone_to_owned().and_then(|output| File::from(output).metadata());
    match (path.metadata(), output) {
        (Ok(input), Ok(output))
            if input.is_file() && (input.dev(), input.ino()) == (output.dev(), output.ino()) =>
        {
            Err(failure_in(
                path,
                if input.len() == 0 {
                    "the shell has emptied this file, as the output is redirected onto it; restore it, and use -o to replace a file safely"
                } else {
                    "the output is redirected onto this file; use -o to replace it safely"
                },
            ))
        }
        _ => Ok(()),
    }
}

pub fn server_file(path: &Path) -> Result<ServerFile, Failure> {
    let Some(stdin) = claim_stdin(path)? else {
        refuse_if_also_output(path)?;
        return Ok(ServerFile::open(path)?);
    };
    let mut text = Vec::new();
    stdin
        .take(MOST_BYTES)
        .read_to_end(&mut text)
        .map_err(|error| ketama::Error::from(ErrorKind::Io(error)))?;
    Ok(ServerFile::new(name_of(path), text))
}

/// Its warnings go to standard error.
pub fn ring(path: &Path) -> Result<Ring, Failure> {
    let ring = server_file(path)?.ring()?;
    say_warnings(&ring, name_of(path));
    Ok(ring)
}
