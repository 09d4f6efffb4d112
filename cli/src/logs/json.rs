//! A JSON object on each line.

use serde_json::Value;

use super::columns::number;
use super::record::Record;

#[derive(Clone, PartialEq)]
pub struct Fields {
    pub key: String,
    pub count: Option<String>,
}

pub fn object(line: &[u8]) -> Option<Value> {
    let is_braced = line.trim_ascii_start().starts_with(b"{");
    if is_braced { serde_json::from_slice(line).ok() } else { None }
}

/// A dot leads into an object, unless a name has that dot itself.
fn find<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    let mut splits = path.match_indices('.').map(|(at, _)| (&path[..at], &path[at + 1..]));
    value.get(path).or_else(|| splits.find_map(|(outer, inner)| find(value.get(outer)?, inner)))
}

fn text_at(object: &Value, path: &str) -> Option<String> {
    match find(object, path)? {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        _ => None,
    }
}

/// The paths that an option could name.
pub fn paths(value: &Value) -> Vec<String> {
    let of_field = |(name, value): (&String, &Value)| match value {
        Value::String(_) | Value::Number(_) => vec![name.clone()],
        _ => paths(value).iter().map(|inner| format!("{name}.{inner}")).collect(),
    };
    value.as_object().into_iter().flatten().flat_map(of_field).collect()
}

impl Fields {
    pub fn record(&self, line: &[u8]) -> Option<Record<'static>> {
        let object = object(line)?;
        let Some(key) = text_at(&object, &self.key).filter(|key| !key.is_empty()) else {
            return Some(Record::LeftOut("without the key's field"));
        };
        let count = match &self.count {
            Some(path) => number(text_at(&object, path)?.as_bytes())?,
            None => 1,
        };
        Some(Record::Key(key.into_bytes().into(), count))
    }
}
