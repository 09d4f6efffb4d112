//! `ketama lookup`.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ketama::Ring;

use crate::args::Lookup;
use crate::input;
use crate::lines::Lines;
use crate::output::{Failure, Outcome, Status, printable, warn};

struct Answerer {
    ring: Ring,
    replicas: usize,
    /// Empty if none is down.
    down: Vec<bool>,
}

pub fn run(arguments: &Lookup, out: &mut impl Write) -> Outcome {
    let ring = input::ring(&arguments.file)?;
    let answerer = Answerer {
        down: mark_down(&ring, arguments)?,
        replicas: arguments.replicas as usize,
        ring,
    };
    if arguments.keys.is_empty() {
        Lines::open(Path::new("-"), arguments.raw)?.for_each_key_batch(|keys| {
            answerer.answer(keys, out)?;
            Ok(out.flush()?)
        })?;
    } else {
        let keys: Vec<&[u8]> = arguments.keys.iter().map(|key| key.as_bytes()).collect();
        if let Some(file) =
            arguments.keys.iter().find(|key| !arguments.raw && Path::new(key).is_file())
        {
            let file = printable(&file.to_string_lossy());
            warn(format_args!(
                "\"{file}\" is taken as a key; to look up that file's lines, write <{file}"
            ));
        }
        answerer.answer(&keys, out)?;
    }
    Ok(Status::Success)
}

fn mark_down(ring: &Ring, arguments: &Lookup) -> Result<Vec<bool>, Failure> {
    let mut down = Vec::new();
    for address in &arguments.down {
        down.resize(ring.servers().len(), false);
        let is_named = |server: &ketama::Server| {
            let zone = address.as_bytes().strip_prefix(b"zone=").unwrap_or(address.as_bytes());
            server.address_bytes() == address.as_bytes()
                || server.zone().map(str::as_bytes) == Some(zone)
        };
        if !ring.servers().iter().any(is_named) {
            let address = printable(&address.to_string_lossy());
            return Err(Failure::Input(format!(
                "--down: \"{address}\" is not in the list, as an address or a zone"
            )));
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

impl Answerer {
    fn answer(&self, keys: &[&[u8]], out: &mut impl Write) -> io::Result<()> {
        let is_down = |server: usize| self.down.get(server) == Some(&true);
        for (key, owner) in keys.iter().zip(self.ring.lookup_many(keys)) {
            if self.replicas == 1 && !is_down(owner) {
                self.print(key, [owner], out)?;
            } else {
                self.print(
                    key,
                    self.ring.replicas_skipping(key, is_down).take(self.replicas),
                    out,
                )?;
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
