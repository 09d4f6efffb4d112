//! One member of a pool.

use std::ffi::c_char;
use std::fmt;

use super::endpoint::Endpoint;
use super::points::PlannedPoints;
use crate::report::error::ErrorKind;
use crate::report::limits::{MAX_ADDRESS_BYTES, MAX_WEIGHT, WEIGHT_TOO_LARGE};
use crate::report::password::hide_password;
use crate::report::quote::quote;

/// What may follow the weight on a line, as `option=value`.
pub const OPTIONS: [&str; 4] = ["name", "id", "zone", "points"];

/// An address and its weight. The address is opaque: it is never resolved.
#[derive(Clone, PartialEq, Eq)]
pub struct Server {
    address: Box<str>,
    /// The exact bytes, ending in NUL for C.
    terminated: Box<[u8]>,
    /// Only if the address holds a password. Ending in NUL for C.
    shown: Option<Box<str>>,
    name: Option<Box<str>>,
    weight: u64,
    id: Option<u32>,
    /// Ending in NUL for C.
    zone: Option<Box<str>>,
    points: Option<PlannedPoints>,
}

impl Server {
    /// A server. It is checked when it joins a ring.
    pub fn new(address: impl AsRef<str>, weight: u64) -> Self {
        Self::from_bytes(address.as_ref().as_bytes(), weight)
    }

    pub(crate) fn from_bytes(address: &[u8], weight: u64) -> Self {
        let text = String::from_utf8_lossy(address);
        let shown = Some(hide_password(&text)).filter(|shown| *shown != text);
        Self {
            shown: shown.map(|shown| format!("{shown}\0").into()),
            address: text.into(),
            terminated: [address, &[0]].concat().into(),
            name: None,
            weight,
            id: None,
            zone: None,
            points: None,
        }
    }

    /// The same server, hashed as `name`: given an old host's address, it takes over that host's keys.
    #[must_use]
    pub fn named(self, name: impl AsRef<str>) -> Self {
        Self { name: Some(name.as_ref().into()), ..self }
    }

    /// The same server, with HAProxy's `id` for it: from 1 to 2^31 - 1.
    #[must_use]
    pub fn with_id(self, id: u32) -> Self {
        Self { id: Some(id), ..self }
    }

    /// The same server, in a rack or the like. That never changes a key's owner, but its
    /// [replicas](crate::Ring::replicas) take each zone once before any twice.
    #[must_use]
    pub fn in_zone(self, zone: impl AsRef<str>) -> Self {
        Self { zone: Some(format!("{}\0", zone.as_ref()).into()), ..self }
    }

    /// The same server, with its points in a `planned` ring.
    #[must_use]
    pub fn with_points(self, positions: impl IntoIterator<Item = u32>) -> Self {
        Self { points: Some(PlannedPoints::new(positions, self.weight)), ..self }
    }

    /// The address. Bytes that are not UTF-8, which only a file read the original's way can hold,
    /// show as U+FFFD.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The address for a report or a message, with any password [hidden](crate::hide_password).
    pub fn shown_address(&self) -> &str {
        self.shown.as_deref().map_or(&self.address, |shown| shown.trim_end_matches('\0'))
    }

    pub(crate) fn shown_address_for_c(&self) -> *const c_char {
        self.shown.as_ref().map_or(self.address_for_c(), |shown| shown.as_ptr().cast())
    }

    /// The address, exactly.
    pub fn address_bytes(&self) -> &[u8] {
        &self.terminated[..self.terminated.len() - 1]
    }

    /// Where to connect. `None` if the address is no host, `host:port` or socket's path in any
    /// client's spelling, or is an IPv6 address whose port cannot be told for want of brackets.
    pub fn endpoint(&self) -> Option<Endpoint<'_>> {
        Endpoint::parse(str::from_utf8(self.address_bytes()).ok()?)
    }

    pub(crate) fn address_for_c(&self) -> *const c_char {
        self.terminated.as_ptr().cast()
    }

    /// The weight, as given.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// What is hashed in place of the address, if anything.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Its zone, if it has one.
    pub fn zone(&self) -> Option<&str> {
        self.zone.as_deref()?.strip_suffix('\0')
    }

    pub(crate) fn zone_for_c(&self) -> Option<*const c_char> {
        Some(self.zone.as_deref()?.as_ptr().cast())
    }

    pub(crate) fn with_weight(self, weight: u64) -> Self {
        Self { weight, ..self }
    }

    /// The text of each of the [`OPTIONS`].
    pub(crate) fn options(&self) -> [Option<String>; OPTIONS.len()] {
        [
            self.name().map(String::from),
            self.id.map(|id| id.to_string()),
            self.zone().map(String::from),
            self.points().map(PlannedPoints::encode),
        ]
    }

    pub(crate) fn points(&self) -> Option<&PlannedPoints> {
        self.points.as_ref()
    }

    pub(crate) fn points_mut(&mut self) -> Option<&mut PlannedPoints> {
        self.points.as_mut()
    }

    pub(crate) fn id(&self) -> Option<u32> {
        self.id
    }

    /// Sets one of the [`OPTIONS`] from its text in a server file.
    pub(crate) fn with_option(self, option: &str, value: &str) -> Result<Self, ErrorKind> {
        Ok(match option {
            "id" => self.with_id(value.parse().map_err(|_| bad_id(value))?),
            "zone" => self.in_zone(value),
            "points" => {
                let reason =
                    "is damaged; take the line from the file that `ketama plan` wrote".into();
                let damaged =
                    || ErrorKind::BadOption { text: quote(format!("points={value}")), reason };
                Self { points: Some(PlannedPoints::decode(value).ok_or_else(damaged)?), ..self }
            }
            _ => self.named(value),
        })
    }

    pub(crate) fn name_or_address(&self) -> &[u8] {
        self.name().map_or(self.address_bytes(), str::as_bytes)
    }

    /// Refuses what can only be a slip. The original's way of reading a file skips this.
    pub(crate) fn check(&self) -> Result<(), ErrorKind> {
        check_word(self.address_bytes())?;
        if self.weight > MAX_WEIGHT {
            return Err(ErrorKind::BadWeight {
                text: self.weight.to_string(),
                reason: WEIGHT_TOO_LARGE,
            });
        }
        if let Some(id) = self.id.filter(|&id| id == 0 || id > i32::MAX as u32) {
            return Err(bad_id(id));
        }
        self.zone().map_or(Ok(()), |zone| check_word(zone.as_bytes()))?;
        // Whether a name may have quotation marks is up to the dialect.
        self.name().map_or(Ok(()), |name| check_text(name.as_bytes()))
    }

    pub(crate) fn check_name_is_unquoted(&self) -> Result<(), ErrorKind> {
        self.name().map_or(Ok(()), |name| check_word(name.as_bytes()))
    }
}

fn bad_id(id: impl fmt::Display) -> ErrorKind {
    let reason = "is not a whole number from 1 to 2147483647".into();
    ErrorKind::BadOption { text: quote(format!("id={id}")), reason }
}

fn check_word(word: &[u8]) -> Result<(), ErrorKind> {
    check_text(word)?;
    if word.contains(&b'"') {
        return Err(ErrorKind::BadAddress {
            text: quote(word),
            reason: "it holds a quotation mark",
        });
    }
    Ok(())
}

fn check_text(word: &[u8]) -> Result<(), ErrorKind> {
    if word.len() > MAX_ADDRESS_BYTES {
        return Err(ErrorKind::AddressTooLong);
    }
    let reason = match str::from_utf8(word) {
        Err(_) => "it is not UTF-8",
        Ok("") => "it is empty",
        Ok(text) if text.contains(char::is_whitespace) => "it holds a blank",
        Ok(text) if text.contains(char::is_control) => "it holds a control character",
        Ok(_) => return Ok(()),
    };
    Err(ErrorKind::BadAddress { text: quote(word), reason })
}

impl<A: AsRef<str>> From<(A, u64)> for Server {
    fn from((address, weight): (A, u64)) -> Self {
        Self::new(address, weight)
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, weight, name, .. } = self;
        f.debug_struct("Server")
            .field("address", address)
            .field("weight", weight)
            .field("name", name)
            .finish()
    }
}
