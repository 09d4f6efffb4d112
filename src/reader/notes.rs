//! The comments that this library writes. State is in named fields, on lines that earlier releases
//! take for plain comments; the sentences are for people.

use super::encoding::{is_blank, readable_start, words};
use super::original::STOPPER;
use crate::dialect::Dialect;
use crate::list::State;
use crate::report::limits::MAX_REPLICAS;

const FIELDS: &str = "# ketama-state:";

const PINNED: [&str; 2] = [
    "# Pinned: a weight is a number of digests, four points each.",
    "# Every reader of this file must be libketama 2 or later; the original may place keys elsewhere.",
];
const PLANNED: [&str; 2] =
    ["# Planned: points= places the keys. After changing a weight, run `ketama plan`.", STOPPER];
// Release 2.1.0 has no fields: it writes these two sentences, and reads them back.
const BALANCED: &str = "# Balanced: the weights are counts, no longer wishes.";
const UNFINISHED: &str = "# The last change of pool has steps left: run `ketama plan` again.";

/// The lines that follow the directive.
pub fn header(dialect: Dialect, state: &State) -> String {
    let (mut lines, mut fields) = (Vec::new(), Vec::new());
    lines.extend(PINNED.iter().filter(|_| state.is_pinned));
    lines.extend(PLANNED.iter().filter(|_| dialect.is_planned()));
    for (holds, sentence, field) in [
        (state.is_balanced, BALANCED, "weights=counts"),
        (state.is_unfinished, UNFINISHED, "steps=left"),
    ] {
        lines.extend(holds.then_some(sentence));
        fields.extend(holds.then(|| field.to_owned()));
    }
    fields.extend((state.replicas > 1).then(|| format!("replicas={}", state.replicas)));
    let fields = (!fields.is_empty()).then(|| format!("{FIELDS} {}", fields.join(" ")));
    lines.into_iter().chain(fields.as_deref()).flat_map(|line| [line, "\n"]).collect()
}

fn fields(line: &[u8]) -> Option<impl Iterator<Item = &str>> {
    readable_start(line).trim_start_matches(is_blank).strip_prefix(FIELDS).map(words)
}

pub fn is_note(line: &[u8]) -> bool {
    let mut sentences = PINNED.iter().chain(&PLANNED).chain(&[BALANCED, UNFINISHED]);
    fields(line).is_some() || sentences.any(|sentence| sentence.as_bytes() == line)
}

/// Takes in what a comment says. A field of a later release is passed over.
pub fn read(line: &[u8], state: &mut State) {
    let has = |field: &str| fields(line).is_some_and(|mut all| all.any(|one| one == field));
    state.is_balanced |= has("weights=counts") || line == BALANCED.as_bytes();
    state.is_unfinished |= has("steps=left") || line == UNFINISHED.as_bytes();
    if let Some(count) = value(line, "replicas=").and_then(|count| count.parse().ok()) {
        state.replicas = MAX_REPLICAS.min(count);
    }
}

fn value<'a>(line: &'a [u8], name: &str) -> Option<&'a str> {
    fields(line)?.find_map(|field| field.strip_prefix(name))
}
