//! A dialect and its options as text.

use std::fmt;
use std::num::NonZeroU32;
use std::str::FromStr;

use super::key_rule::KeyRule;
use super::keying::SUFFIX;
use super::rules::Layout;
use super::{Dialect, clients};
use crate::hash::KeyHash;
use crate::report::error::{Error, ErrorKind};
use crate::report::quote::quote;

/// In the order in which they are applied and printed.
const OPTIONS: [&str; 8] =
    ["dialect", "hash", "avalanche", "key", "hash_tag", "key_suffix", "buckets", "empty_key"];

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
            if let Some(value) = value {
                dialect.set(option, value)?;
            }
        }
        Ok(dialect)
    }

    fn set(&mut self, option: &'static str, value: &str) -> Result<(), Error> {
        let bad = || ErrorKind::BadDirective(quote(format!("{option}={value}")));
        match option {
            "hash" if !self.rules.hashes.is_empty() => {
                self.keying.hash = self.hash_named(value)?;
                self.keying.is_mixed = self.is_mixed_by_default();
            }
            "avalanche" if self.rules.takes_avalanche => {
                self.keying.is_mixed =
                    ["no", "yes"].iter().position(|&known| known == value).ok_or_else(bad)? == 1
            }
            "key" => {
                let reason = "is not ip, ip,text, integer, or uri with any of whole, path-only, len:N and depth:N after commas".into();
                let bad = || ErrorKind::BadOption { text: quote(format!("key={value}")), reason };
                self.keying.rule = Some(KeyRule::parse(value).ok_or_else(bad)?);
            }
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
                if value != SUFFIX {
                    return Err(bad().into());
                }
                self.keying.has_suffix = true;
            }
            "buckets" if matches!(self.rules.layout, Layout::Written | Layout::Interleaved) => {
                let count: NonZeroU32 = value.parse().map_err(|_| bad())?;
                self.keying = self.keying.with_buckets(count.get());
            }
            "empty_key" if self.is_planned() => {
                if value != "0" {
                    return Err(bad().into());
                }
                self.keying.empty_is_zero = true;
            }
            _ => return Err(ErrorKind::UnsupportedOption { dialect: self.name(), option }.into()),
        }
        Ok(())
    }

    /// `sdbm` has always stood for the mixed hash of HAProxy's ring; only its map leaves the mixer out.
    fn is_mixed_by_default(&self) -> bool {
        self.keying.hash == KeyHash::Sdbm && self.rules.layout != Layout::Interleaved
    }

    /// The value of an option of the directive, given or implied: `md5` for `hash`, say.
    ///
    /// ```
    /// let dialect: ketama::Dialect = "haproxy key=ip".parse()?;
    /// assert_eq!([dialect.option("hash"), dialect.option("key")], [Some("sdbm".into()), Some("ip".into())]);
    /// assert_eq!(dialect.option("hash_tag"), None);
    /// # Ok::<(), ketama::Error>(())
    /// ```
    pub fn option(&self, option: &str) -> Option<String> {
        let keying = &self.keying;
        match option {
            "dialect" => Some(self.name().to_owned()),
            "hash" => Some(keying.hash.name().to_owned()),
            "avalanche" => Some(if keying.is_mixed { "yes" } else { "no" }.to_owned()),
            "key" => keying.rule.map(|rule| rule.to_string()),
            "hash_tag" => keying.tag.map(|tag| tag.iter().copied().map(char::from).collect()),
            "key_suffix" => keying.has_suffix.then(|| SUFFIX.to_owned()),
            "buckets" => keying.buckets.map(|buckets| buckets.count.to_string()),
            "empty_key" => keying.empty_is_zero.then(|| "0".to_owned()),
            _ => None,
        }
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
        // HAProxy's users have a configuration to import, so its many hashes are left out.
        for mut dialect in clients.filter(|dialect| !dialect.rules.takes_avalanche) {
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
        let takes_it = |dialect: &Self| tag.is_some() && dialect.rules.takes_tag;
        for mut dialect in variants.clone().into_iter().filter(takes_it) {
            dialect.keying.tag = tag;
            variants.push(dialect);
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
        for option in &OPTIONS[1..] {
            let is_implied = match *option {
                "hash" => !rules.takes_tag && keying.hash == rules.keying.hash,
                "avalanche" => keying.is_mixed == self.is_mixed_by_default(),
                "hash_tag" => !rules.takes_tag,
                "empty_key" => !self.is_planned(),
                _ => false,
            };
            if let Some(value) = self.option(option).filter(|_| !is_implied) {
                write!(f, " {option}={value}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Dialect({self})")
    }
}
