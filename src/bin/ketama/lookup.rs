//! `ketama lookup`.

use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;

use ketama::Ring;

use crate::args::Lookup;
use crate::output::{self, Failure, Outcome, Status, printable, without_line_end};
use crate::progress;

/// Input with no newlines must not take all of memory.
const MAX_LINE_BYTES: usize = 16 << 20;

struct Answerer {
    ring: Ring,
    replicas: usize,
    /// Empty if none is down.
    down: Vec<bool>,
}

pub fn run(arguments: &Lookup, out: &mut impl Write) -> Outcome {
    let ring = output::open(&arguments.file)?;
    let answerer = Answerer {
        down: mark_down(&ring, arguments)?,
        replicas: arguments.replicas as usize,
        ring,
    };
    if arguments.keys.is_empty() {
        stream(&answerer, out)?;
    } else {
        let keys: Vec<&[u8]> = arguments.keys.iter().map(|key| key.as_bytes()).collect();
        answerer.answer(&keys, out)?;
    }
    Ok(Status::Success)
}

fn mark_down(ring: &Ring, arguments: &Lookup) -> Result<Vec<bool>, Failure> {
    let mut down = Vec::new();
    for address in &arguments.down {
        down.resize(ring.servers().len(), false);
        let is_named = |server: &ketama::Server| server.address_bytes() == address.as_bytes();
        if !ring.servers().iter().any(is_named) {
            let address = printable(&address.to_string_lossy());
            return Err(Failure::Input(format!("--down: \"{address}\" is not in the list")));
        }
        down.iter_mut()
            .zip(ring.servers())
            .for_each(|(is_down, server)| *is_down |= is_named(server));
    }
    match ring.lookup_skipping("", |server| down.get(server) == Some(&true)) {
        Some(_) => Ok(down),
        None => Err(Failure::Input("every server that takes keys is down".to_owned())),
    }
}

/// Answers whatever each read brings: one line from a terminal, thousands from a file.
fn stream(answerer: &Answerer, out: &mut impl Write) -> Result<(), Failure> {
    let mut input = BufReader::with_capacity(64 << 10, io::stdin().lock());
    let mut pending = Vec::new();
    progress::now(if io::stdin().is_terminal() { "" } else { "looking up" });
    loop {
        let chunk = input
            .fill_buf()
            .map_err(|error| Failure::Input(format!("cannot read the keys: {error}")))?;
        let length = chunk.len();
        let last_newline = chunk.iter().rposition(|&byte| byte == b'\n');
        let complete = if length == 0 {
            pending.len()
        } else {
            last_newline.map_or(0, |at| pending.len() + at + 1)
        };
        pending.extend_from_slice(chunk);
        input.consume(length);

        let lines = pending[..complete].split_inclusive(|&byte| byte == b'\n');
        let keys: Vec<&[u8]> = lines.map(without_line_end).collect();
        progress::count_lines(keys.len());
        answerer.answer(&keys, out)?;
        out.flush()?;
        pending.drain(..complete);
        if length == 0 {
            return Ok(());
        }
        if pending.len() > MAX_LINE_BYTES {
            return Err(Failure::Input(format!(
                "a key is longer than the limit of {} MiB",
                MAX_LINE_BYTES >> 20
            )));
        }
    }
}

impl Answerer {
    fn answer(&self, keys: &[&[u8]], out: &mut impl Write) -> io::Result<()> {
        let is_up = |server: &usize| self.down.get(*server) != Some(&true);
        for (key, owner) in keys.iter().zip(self.ring.lookup_many(keys)) {
            if self.replicas == 1 && is_up(&owner) {
                self.print(key, [owner], out)?;
            } else {
                self.print(key, self.ring.replicas(key).filter(is_up).take(self.replicas), out)?;
            }
        }
        Ok(())
    }

    fn print(
        &self,
        key: &[u8],
        servers: impl IntoIterator<Item = usize>,
        out: &mut impl Write,
    ) -> io::Result<()> {
        out.write_all(key)?;
        for server in servers {
            out.write_all(b"\t")?;
            out.write_all(self.ring.servers()[server].address_bytes())?;
        }
        out.write_all(b"\n")
    }
}
