//! A dialect and its options as text.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use super::keying::SUFFIX;
use super::{Dialect, clients};
use crate::hash::KeyHash;
use crate::report::error::{Error, ErrorKind};
use crate::report::quote::quote;

/// In the order in which they are applied and printed.
const OPTIONS: [&str; 6] = ["dialect", "hash", "hash_tag", "key_suffix", "buckets", "empty_key"];

impl Dialect {
    /// From `option=value` words in any order.
    pub(crate) fn from_options<'a>(words: impl Iterator<Item = &'a str>) -> Result<Self, Error> {
        let mut values = [None; OPTIONS.len()];
        let mut last_word = "";
        for word in words {
            let bad = || ErrorKind::BadDirective(quote(word));
            let (option, value) = word.split_once('=').ok_or_else(bad)?;
            let known = OPTIONS.iter().position(|known| known.eq_ignore_ascii_case(option));
            if values[known.ok_or_else(bad)?].replace(value).is_some() {
                return Err(bad().into());
            }
            last_word = word;
        }
        let [Some(name), options @ ..] = values else {
            return Err(ErrorKind::BadDirective(quote(last_word)).into());
        };
        let named = Self::all().find(|known| known.name().eq_ignore_ascii_case(name));
        let mut dialect = named
            .ok_or_else(|| ErrorKind::UnknownDialect(quote(name)).among(Self::known_names()))?;
        for (option, value) in OPTIONS[1..].iter().zip(options) {
            value.map(|value| dialect.set(option, value)).transpose()?;
        }
        Ok(dialect)
    }

    fn set(&mut self, option: &'static str, value: &str) -> Result<(), Error> {
        let bad = || ErrorKind::BadDirective(quote(format!("{option}={value}")));
        match option {
            "hash" if !self.rules.hashes.is_empty() => self.keying.hash = self.hash_named(value)?,
            "hash_tag" if self.rules.takes_tag => {
                let pair = match *value.as_bytes() {
                    [open, close] | [b'"', open, close, b'"'] | [b'\'', open, close, b'\''] => {
                        Some([open, close])
                    }
                    _ => None,
                };
                let pair = pair.filter(|pair| pair.iter().all(u8::is_ascii_graphic));
                self.keying.tag = Some(pair.ok_or_else(bad)?);
            }
            "key_suffix" if self.takes_suffix() => {
                self.keying.has_suffix = (value == SUFFIX).then_some(true).ok_or_else(bad)?
            }
            "buckets" if self.is_planned() => {
                let count: NonZeroU32 = value.parse().map_err(|_| bad())?;
                self.keying = self.keying.with_buckets(count.get());
            }
            "empty_key" if self.is_planned() => {
                self.keying.empty_is_zero = (value == "0").then_some(true).ok_or_else(bad)?
            }
            _ => return Err(ErrorKind::UnsupportedOption { dialect: self.name(), option }.into()),
        }
        Ok(())
    }

    fn takes_suffix(&self) -> bool {
        self.rules.takes_suffix && self.keying.hash.of_both(b"", b"").is_some()
    }

    fn hash_named(&self, name: &str) -> Result<KeyHash, Error> {
        let is_named = |hash: &&KeyHash| hash.name().eq_ignore_ascii_case(name);
        match self.rules.hashes.iter().find(is_named) {
            Some(&hash) => Ok(hash),
            None if KeyHash::ALL.iter().any(|hash| is_named(&hash)) => Err(ErrorKind::BadOption {
                text: quote(format!("hash={name}")),
                reason: format!(
                    "is not one of {}'s: {}",
                    self.name(),
                    KeyHash::names(self.rules.hashes)
                )
                .into(),
            }
            .into()),
            None => Err(ErrorKind::UnknownHash(quote(name)).among(KeyHash::names(KeyHash::ALL))),
        }
    }

    fn all() -> impl Iterator<Item = Self> + Clone {
        clients::ALL.iter().copied().map(Self::of)
    }

    /// Every client's dialect with each of its hashes, and with the suffix or `tag` too where it takes one. Those
    /// with fewer options come first.
    pub(crate) fn variants(tag: Option<[u8; 2]>) -> Vec<Self> {
        let clients = Self::all().filter(|dialect| !dialect.is_planned());
        let mut variants: Vec<Self> = clients.clone().collect();
        for mut dialect in clients {
            for &hash in
                dialect.rules.hashes.iter().filter(|&&hash| hash != dialect.rules.keying.hash)
            {
                dialect.keying.hash = hash;
                variants.push(dialect);
            }
        }
        for mut dialect in variants.clone().into_iter().filter(Self::takes_suffix) {
            dialect.keying.has_suffix = true;
            variants.push(dialect);
        }
        for mut dialect in variants.clone().into_iter().filter(|dialect| dialect.rules.takes_tag) {
            dialect.keying.tag = tag;
            variants.extend(tag.map(|_| dialect));
        }
        variants
    }

    fn known_names() -> String {
        Self::all().map(|dialect| dialect.name()).collect::<Vec<_>>().join(", ")
    }
}

impl FromStr for Dialect {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::from_options(format!("dialect={}", text.trim()).split_whitespace())
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rules, keying } = self;
        f.write_str(rules.name)?;
        if rules.takes_tag || keying.hash != rules.keying.hash {
            write!(f, " hash={}", keying.hash.name())?;
        }
        if let Some([open, close]) = keying.tag.filter(|_| rules.takes_tag) {
            write!(f, " hash_tag={}{}", char::from(open), char::from(close))?;
        }
        if keying.has_suffix {
            write!(f, " key_suffix={SUFFIX}")?;
        }
        if let Some(buckets) = keying.buckets {
            write!(f, " buckets={}", buckets.count)?;
        }
        if keying.empty_is_zero && self.is_planned() {
            f.write_str(" empty_key=0")?;
        }
        Ok(())
    }
}

impl fmt::Debug for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Dialect({self})")
    }
}
