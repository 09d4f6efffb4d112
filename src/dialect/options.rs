//! A dialect and its options as text.

use std::fmt;
use std::str::FromStr;

use super::Dialect;
use crate::hash::KeyHash;
use crate::report::quote::quote;
use crate::{Error, ErrorKind};

impl Dialect {
    pub(crate) const OPTIONS: [&str; 3] = ["dialect", "hash", "hash_tag"];

    /// From `option=value` words in any order.
    pub(crate) fn from_options<'a>(
        words: impl Iterator<Item = &'a str>,
    ) -> Result<Self, ErrorKind> {
        let mut values = [None; 3];
        let mut last_word = "";
        for word in words {
            let bad = || ErrorKind::BadDirective(quote(word));
            let (option, value) = word.split_once('=').ok_or_else(bad)?;
            let known = Self::OPTIONS.iter().position(|known| known.eq_ignore_ascii_case(option));
            if values[known.ok_or_else(bad)?].replace(value).is_some() {
                return Err(bad());
            }
            last_word = word;
        }
        let [Some(name), hash, tag] = values else {
            return Err(ErrorKind::BadDirective(quote(last_word)));
        };
        let named = Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name));
        let mut dialect = named.ok_or_else(|| ErrorKind::UnknownDialect(quote(name)))?;
        if let Some(hash) = hash {
            dialect.allow("hash")?;
            let named =
                dialect.rules.hashes.iter().find(|known| known.name().eq_ignore_ascii_case(hash));
            dialect.hash = *named.ok_or_else(|| ErrorKind::UnknownHash(quote(hash)))?;
        }
        if let Some(tag) = tag {
            dialect.allow("hash_tag")?;
            let pair = <[u8; 2]>::try_from(tag.as_bytes()).ok();
            let pair = pair.filter(|pair| pair.iter().all(u8::is_ascii_graphic));
            dialect.tag = Some(
                pair.ok_or_else(|| ErrorKind::BadDirective(quote(format!("hash_tag={tag}"))))?,
            );
        }
        Ok(dialect)
    }

    fn takes_options(&self) -> bool {
        self.rules.hashes.len() > 1
    }

    fn allow(&self, option: &'static str) -> Result<(), ErrorKind> {
        self.takes_options()
            .then_some(())
            .ok_or(ErrorKind::UnsupportedOption { dialect: self.name(), option })
    }

    /// Every dialect with each of its hashes, and with `tag` too where it takes one.
    pub(crate) fn variants(tag: Option<[u8; 2]>) -> impl Iterator<Item = Self> {
        let plain = Self::ALL.into_iter().flat_map(|dialect| {
            dialect.rules.hashes.iter().map(move |&hash| Self { hash, ..dialect })
        });
        let tagged = plain.clone().filter(move |dialect| dialect.takes_options() && tag.is_some());
        plain.chain(tagged.map(move |dialect| Self { tag, ..dialect }))
    }

    pub(crate) fn tag(&self) -> Option<[u8; 2]> {
        self.tag
    }

    pub(crate) fn known_names() -> String {
        Self::ALL.map(|dialect| dialect.name()).join(", ")
    }

    pub(crate) fn known_hashes() -> String {
        let names: Vec<&str> =
            Self::TWEMPROXY.rules.hashes.iter().copied().map(KeyHash::name).collect();
        names.join(", ")
    }
}

impl FromStr for Dialect {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Ok(Self::from_options(format!("dialect={}", text.trim()).split_whitespace())?)
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        if self.takes_options() {
            write!(f, " hash={}", self.hash.name())?;
        }
        match self.tag {
            Some([open, close]) => write!(f, " hash_tag={}{}", char::from(open), char::from(close)),
            None => Ok(()),
        }
    }
}

impl fmt::Debug for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Dialect({self})")
    }
}
