//! Keys as they are stored, to keys as a client hashes them.

use std::ffi::OsString;
use std::net::IpAddr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use ketama::Ring;
use ketama_warm::SESSION_PREFIX;
use percent_encoding::percent_decode_str;

use crate::args::Prefix;
use crate::io::output::{Failure, counted, quoted, warn};

pub struct KeyFilter {
    prefix: Vec<u8>,
    others: Others,
    wants_ips: bool,
    taken: u64,
    without_prefix: u64,
    sessions: u64,
    not_ips: u64,
}

/// What the keys are that lack the prefix.
#[derive(Clone, Copy, PartialEq)]
enum Others {
    Foreign,
    /// Session ids, which people give without it.
    Bare,
}

/// The prefix that a file for sessions names.
pub fn named_prefix(ring: &Ring) -> Option<Vec<u8>> {
    ring.key_prefix().map(|prefix| percent_decode_str(prefix).collect())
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

    /// For a log that is read by `old`, which may be from a release that named no prefix.
    pub fn beside(&self, old: &Ring, new: &Ring) -> Result<Self, Failure> {
        let of_both = self.for_rings(&[old, new])?;
        Ok(if old.key_prefix().is_some() { self.clone() } else { of_both })
    }

    pub fn bytes(&self) -> &[u8] {
        self.key_prefix.as_ref().map_or(b"", |prefix| prefix.as_bytes())
    }
}

impl KeyFilter {
    /// The option comes before the prefix that the file names.
    pub fn new(given: &Prefix, named: Option<Vec<u8>>, wants_ips: bool) -> Self {
        let (prefix, others) = match (&given.key_prefix, named) {
            (None, Some(named)) => (named, Others::Bare),
            _ => (given.bytes().to_vec(), Others::Foreign),
        };
        Self { prefix, others, wants_ips, taken: 0, without_prefix: 0, sessions: 0, not_ips: 0 }
    }

    pub fn prefix(&self) -> &[u8] {
        &self.prefix
    }

    /// For a log of keys as they are stored.
    pub fn require_prefix(&mut self) {
        self.others = Others::Foreign;
    }

    /// What is hashed of a key; `None` if it is to be left out.
    pub fn hashed<'k>(&mut self, key: &'k [u8]) -> Option<&'k [u8]> {
        let bare = (self.others == Others::Bare).then_some(key);
        let Some(hashed) = key.strip_prefix(&self.prefix[..]).or(bare) else {
            self.without_prefix += 1;
            return None;
        };
        let is_ip = || str::from_utf8(hashed).is_ok_and(|text| text.parse::<IpAddr>().is_ok());
        self.taken += 1;
        self.sessions += u64::from(hashed.starts_with(SESSION_PREFIX.as_bytes()));
        self.not_ips += u64::from(self.wants_ips && !is_ip());
        Some(hashed)
    }

    /// Says what was left out.
    pub fn finish(&self) -> Result<(), Failure> {
        let prefix = quoted(&self.prefix);
        if self.without_prefix > 0 && self.taken == 0 {
            return Err(Failure::Input(format!("no key starts with {prefix}, the key prefix")));
        } else if self.without_prefix > 0 {
            warn(format_args!(
                "left out {} without the prefix {prefix}",
                keys(self.without_prefix)
            ));
        }
        Ok(())
    }

    /// Whether keys were hashed in a form that no client would hash.
    pub fn doubt(&self) -> Option<String> {
        if self.sessions > 0 {
            Some(format!(
                "found {} with \"{SESSION_PREFIX}\", which PHP stores but does not hash. If the server file is for sessions, give --key-prefix {SESSION_PREFIX}; otherwise take those keys out",
                keys(self.sessions)
            ))
        } else if self.not_ips > 0 {
            Some(format!(
                "this ring places IP addresses, but {} had another form; give the addresses, or --raw to hash the keys as they are",
                keys(self.not_ips)
            ))
        } else {
            None
        }
    }
}

fn keys(count: u64) -> String {
    counted(count as usize, "key")
}
