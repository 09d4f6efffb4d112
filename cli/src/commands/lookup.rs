//! `ketama lookup`.

use std::borrow::Cow;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ketama::Ring;
use serde::Serialize;

use crate::args::Lookup;
use crate::io::input;
use crate::io::lines::Lines;
use crate::io::output::{Failure, Outcome, Status, printable, warn};
use crate::logs::filter::{KeyFilter, hashes_ips, named_prefix};

struct Answerer {
    filter: KeyFilter,
    ring: Ring,
    replicas: usize,
    /// Empty if none is down.
    down: Vec<bool>,
    is_json: bool,
    has_answered: bool,
}

#[derive(Serialize)]
struct Answer<'a> {
    key: Cow<'a, str>,
    /// Only for a key that is not UTF-8, which JSON cannot hold.
    #[serde(skip_serializing_if = "Option::is_none")]
    key_hex: Option<String>,
    address: &'a str,
    replicas: Vec<&'a str>,
}

pub fn run(arguments: &Lookup, out: &mut impl Write) -> Outcome {
    let ring = input::ring(&arguments.file)?;
    let mut answerer = Answerer {
        filter: KeyFilter::new(&arguments.prefix, named_prefix(&ring), hashes_ips(&ring)),
        down: mark_down(&ring, arguments)?,
        replicas: arguments.replicas as usize,
        is_json: arguments.json,
        has_answered: false,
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
    answerer.filter.finish()?;
    answerer.filter.doubt().into_iter().filter(|_| !arguments.raw).for_each(warn);
    if arguments.json {
        writeln!(out, "{}]", if answerer.has_answered { "\n" } else { "[" })?;
    }
    Ok(Status::Success)
}

fn mark_down(ring: &Ring, arguments: &Lookup) -> Result<Vec<bool>, Failure> {
    let mut down = Vec::new();
    for address in &arguments.down {
        down.resize(ring.servers().len(), false);
        if ring.servers_named(address.as_bytes()).inspect(|&server| down[server] = true).count()
            == 0
        {
            let address = printable(&address.to_string_lossy());
            return Err(Failure::Input(format!(
                "--down: \"{address}\" is not in the list, as an address or a zone"
            )));
        }
    }
    match ring.lookup_skipping("", |server| down.get(server) == Some(&true)) {
        Some(_) => Ok(down),
        None => Err(Failure::Input("every server that takes keys is down".to_owned())),
    }
}

impl Answerer {
    fn answer(&mut self, keys: &[&[u8]], out: &mut impl Write) -> io::Result<()> {
        let (keys, hashed): (Vec<&[u8]>, Vec<&[u8]>) =
            keys.iter().filter_map(|key| Some((key, self.filter.hashed(key)?))).unzip();
        let is_down = |server: usize| self.down.get(server) == Some(&true);
        let mut servers = Vec::new();
        for ((key, hashed), owner) in keys.iter().zip(&hashed).zip(self.ring.lookup_many(&hashed)) {
            servers.clear();
            if self.replicas == 1 && !is_down(owner) {
                servers.push(owner);
            } else {
                servers.extend(self.ring.replicas_skipping(hashed, is_down).take(self.replicas));
            }
            match self.is_json {
                true => self.print_json(key, &servers, out)?,
                false => self.print(key, &servers, out)?,
            }
            self.has_answered = true;
        }
        Ok(())
    }

    fn print(&self, key: &[u8], servers: &[usize], out: &mut impl Write) -> io::Result<()> {
        out.write_all(key)?;
        for &server in servers {
            out.write_all(b"\t")?;
            out.write_all(self.ring.servers()[server].address_bytes())?;
        }
        out.write_all(b"\n")
    }

    fn print_json(&self, key: &[u8], servers: &[usize], out: &mut impl Write) -> io::Result<()> {
        let replicas: Vec<&str> =
            servers.iter().map(|&server| self.ring.servers()[server].address()).collect();
        let in_hex = |_| key.iter().map(|byte| format!("{byte:02x}")).collect();
        let answer = Answer {
            key: String::from_utf8_lossy(key),
            key_hex: str::from_utf8(key).err().map(in_hex),
            address: replicas[0],
            replicas,
        };
        write!(out, "{}\n  ", if self.has_answered { ',' } else { '[' })?;
        Ok(serde_json::to_writer(out, &answer)?)
    }
}
