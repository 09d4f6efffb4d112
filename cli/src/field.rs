//! A part of a record, as an option names it.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, PartialEq)]
pub enum Field {
    /// From 0.
    Column(usize),
    /// A column's title, or a JSON field.
    Named(String),
}

impl FromStr for Field {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse::<usize>() {
            Ok(0) => Err("columns are counted from 1"),
            Ok(column) => Ok(Self::Column(column - 1)),
            Err(_) if text.is_empty() => Err("give a column's number or title, or a JSON field"),
            Err(_) => Ok(Self::Named(text.into())),
        }
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Column(column) => write!(f, "{}", column + 1),
            Self::Named(name) => f.write_str(name),
        }
    }
}
