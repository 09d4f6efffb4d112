//! Keys as they are stored, to keys as a client hashes them.

use std::ffi::OsString;
use std::net::IpAddr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use ketama::Ring;
use ketama_warm::SESSION_PREFIX;
use percent_encoding::percent_decode_str;

use crate::args::Prefix;
use crate::io::output::{Failure, counted, printable, warn};

pub struct KeyFilter<'a> {
    prefix: &'a [u8],
    wants_ips: bool,
    taken: u64,
    without_prefix: u64,
    sessions: u64,
    not_ips: u64,
}

pub fn hashes_ips(ring: &Ring) -> bool {
    ring.dialect().option("key").is_some_and(|rule| rule.starts_with("ip"))
}

impl Prefix {
    /// The option if it is given, and otherwise the prefix that the files name.
    pub fn for_rings(&self, rings: &[&Ring]) -> Result<Self, Failure> {
        let mut named: Vec<&str> = rings.iter().filter_map(|ring| ring.key_prefix()).collect();
        named.dedup();
        let key_prefix = match (&self.key_prefix, &named[..]) {
(Some(given), _) => Some(given.clone()),
(None, []) => None,
(None, [prefix]) => Some(OsString::from_vec(percent_decode_str(prefix).collect())),
(None, _) => return Err(Failure::Input("the two files name different key prefixes; give the clients' own with --key-prefix".into())),
};
        Ok(Self { key_prefix })
    }

    pub fn bytes(&self) -> &[u8] {
        self.key_prefix.as_ref().map_or(b"", |prefix| prefix.as_bytes())
    }

    /// A key that was hashed without the prefix, whole again.
    pub fn restore(&self, key: &[u8]) -> String {
        String::from_utf8_lossy(&[self.bytes(), key].concat()).into_owned()
    }
}

impl<'a> KeyFilter<'a> {
    pub fn new(prefix: &'a Prefix, wants_ips: bool) -> Self {
        Self {
            prefix: prefix.bytes(),
            wants_ips,
            taken: 0,
            without_prefix: 0,
            sessions: 0,
            not_ips: 0,
        }
    }

    /// What is hashed of a key; `None` if it is to be left out.
    pub fn hashed<'k>(&mut self, key: &'k [u8]) -> Option<&'k [u8]> {
        let Some(hashed) = key.strip_prefix(self.prefix) else {
            self.without_prefix += 1;
            return None;
        };
        let is_ip = || str::from_utf8(hashed).is_ok_and(|text| text.parse::<IpAddr>().is_ok());
        self.taken += 1;
        self.sessions += u64::from(hashed.starts_with(SESSION_PREFIX.as_bytes()));
        self.not_ips += u64::from(self.wants_ips && !is_ip());
        Some(hashed)
    }

    /// Says what was left out or is in doubt.
    pub fn finish(self, is_raw: bool) -> Result<(), Failure> {
        let (prefix, keys) = (printable(&String::from_utf8_lossy(self.prefix)), |count| {
            counted(count as usize, "key")
        });
        match (self.taken, self.without_prefix) {
            (_, 0) => {}
            (0, _) => {
                return Err(Failure::Input(format!(
                    "--key-prefix: no key starts with \"{prefix}\""
                )));
            }
            (_, others) => {
                warn(format_args!("left out {} without the prefix \"{prefix}\"", keys(others)))
            }
        }
        if self.sessions > 0 && !is_raw {
            warn(format_args!(
                "hashed {} with \"{SESSION_PREFIX}\", which PHP stores but does not hash; for sessions, give --key-prefix {SESSION_PREFIX}",
                keys(self.sessions)
            ));
        }
        if self.not_ips > 0 && !is_raw {
            warn(format_args!(
                "this ring places IP addresses, but {} had another form",
                keys(self.not_ips)
            ));
        }
        Ok(())
    }
}
