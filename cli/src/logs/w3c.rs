//! W3C's extended log, as CloudFront and IIS write it: `#Fields:` names the columns.

use super::columns;
use super::part::Part;
use super::record::Record;

pub fn titles(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let titles = columns::split(line.strip_prefix(b"#Fields: ")?, b' ')?;
    Some(titles.into_iter().map(|title| title.into_owned()).collect())
}

#[derive(Clone, PartialEq)]
pub struct W3c {
    pub titles: Vec<Vec<u8>>,
    pub key: usize,
    /// The column that completes a request's target.
    pub query: Option<usize>,
    pub count: Option<usize>,
    /// What is taken of that target, unless the user has named the column.
    pub part: Option<Part>,
}

impl W3c {
    pub fn record<'a>(&self, line: &'a [u8]) -> Option<Record<'a>> {
        if line.starts_with(b"#") {
            return titles(line)
                .is_none_or(|titles| titles == self.titles)
                .then_some(Record::Nothing);
        }
        let mut cells = columns::split(line, if line.contains(&b'\t') { b'\t' } else { b' ' })?;
        let count = self.count.map_or(Some(1), |column| columns::number(cells.get(column)?))?;
        let mut key = std::mem::take(cells.get_mut(self.key)?);
        if *key == *b"-" || key.is_empty() {
            return Some(Record::LeftOut("whose key is empty"));
        }
        if let Some(query) =
            self.query.and_then(|column| cells.get(column)).filter(|query| ***query != *b"-")
        {
            key = [&key, &b"?"[..], query].concat().into();
        }
        Some(self.part.as_ref().unwrap_or(&Part::Target).in_target(key, count))
    }
}
