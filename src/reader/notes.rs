//! The comments that this library writes. State is in named fields, on lines that earlier releases
//! take for plain comments; the sentences are for people.

use super::encoding::{decode, is_blank, lines, readable_start, words};
use super::original::STOPPER;
use crate::dialect::Dialect;
use crate::hash::crc32;
use crate::list::{Server, State};
use crate::report::limits::{MAX_FILE_BYTES, MAX_REPLICAS, SPARE_BYTES};

const FIELDS: &str = "# ketama-state:";

/// Ends a file whose first lines have the field `end_line=` or `directive=`.
pub const END: &str = "# ketama-state: end";

const PINNED: [&str; 2] = [
    "# Pinned: a weight is a number of digests, four points each.",
    "# Every reader of this file must be libketama 2 or later; the original may place keys elsewhere.",
];
const PLANNED: &str =
    "# Planned: points= places the keys. After changing a weight, run `ketama plan`.";
/// How a file from release 2.1.0 says `steps=left`.
const UNFINISHED: &str = "# The last change of pool has steps left: run `ketama plan` again.";

/// The lines that follow the directive.
pub fn header(dialect: Dialect, state: &State, stops_original: bool) -> String {
    let mut lines = Vec::new();
    let mut fields = Vec::new();
    if state.is_pinned {
        lines.extend(PINNED);
    }
    if dialect.is_planned() {
        lines.push(PLANNED);
        fields.push(format!("directive={}", check_of(dialect)));
    } else {
        fields.push("end_line=required".to_owned());
    }
    lines.extend(stops_original.then_some(STOPPER));
    if state.is_unfinished {
        fields.push("steps=left".to_owned());
    }
    if state.is_for_traffic {
        fields.push("evens=traffic".to_owned());
    }
    if state.replicas > 1 {
        fields.push(format!("replicas={}", state.replicas));
    }
    fields.extend(state.client.log_key.iter().map(|part| format!("log_key={part}")));
    fields.extend(state.client.copies.iter().map(|count| format!("copies={count}")));
    fields.extend(state.client.key_prefix.iter().map(|prefix| format!("key_prefix={prefix}")));
    let fields = format!("{FIELDS} {}", fields.join(" "));
    lines.into_iter().chain([fields.as_str()]).flat_map(|line| [line, "\n"]).collect()
}

pub fn check_of(dialect: Dialect) -> String {
    format!("{:08x}", crc32(dialect.to_string().as_bytes()))
}

pub fn is_end(line: &[u8]) -> bool {
    fields(line).is_some_and(|mut fields| fields.next() == Some("end"))
}

/// What follows a planned server's comment, if `points=` cannot hold all of its weight.
pub fn beside(server: &Server) -> Option<String> {
    let high = server.points()?.weight_high.unwrap_or((server.weight() >> 32) as u32);
    (high > 0).then(|| format!("{FIELDS} weight_high={high}"))
}

/// A comment without what `beside` added to it, and the number in that.
pub fn split_beside(comment: &[u8]) -> (Vec<u8>, u32) {
    let start = comment.windows(FIELDS.len()).position(|window| window == FIELDS.as_bytes());
    let note = start.and_then(|start| Some((start, value(&comment[start..], "weight_high=")?)));
    let Some((start, high)) = note else { return (comment.to_vec(), 0) };
    let end = (start + FIELDS.len() + " weight_high=".len() + high.len()).min(comment.len());
    let rest = [comment[..start].trim_ascii(), comment[end..].trim_ascii()].join(&b' ');
    (
        if rest.trim_ascii().starts_with(b"#") { rest.trim_ascii().to_vec() } else { Vec::new() },
        high.parse().unwrap_or(0),
    )
}

fn fields(line: &[u8]) -> Option<impl Iterator<Item = &str>> {
    readable_start(line).trim_start_matches(is_blank).strip_prefix(FIELDS).map(words)
}

pub fn is_note(line: &[u8]) -> bool {
    let mut sentences = PINNED.iter().chain(&[PLANNED, STOPPER, UNFINISHED]);
    fields(line).is_some() || sentences.any(|sentence| sentence.as_bytes() == line)
}

/// Takes in what a comment says. A field of a later release is passed over.
pub fn read(line: &[u8], state: &mut State) {
    let has = |field: &str| fields(line).is_some_and(|mut all| all.any(|one| one == field));
    state.is_unfinished |= has("steps=left") || line == UNFINISHED.as_bytes();
    state.is_for_traffic |= has("evens=traffic");
    if let Some(part) = value(line, "log_key=") {
        state.client.log_key = Some(part.into());
    }
    if let Some(count) = value(line, "copies=").and_then(|count| count.parse().ok()) {
        state.client.copies = Some(count);
    }
    if let Some(prefix) = value(line, "key_prefix=") {
        state.client.key_prefix = Some(prefix.into());
    }
    if let Some(count) = value(line, "replicas=").and_then(|count| count.parse().ok()) {
        state.replicas = MAX_REPLICAS.min(count);
    }
}

pub fn value<'a>(line: &'a [u8], name: &str) -> Option<&'a str> {
    fields(line)?.find_map(|field| field.strip_prefix(name))
}

/// What `understand` makes of a `pending=` in a file. Only a plan reads it, so no list holds it.
pub fn pending<T>(text: &[u8], mut understand: impl FnMut(&str) -> Option<T>) -> Option<T> {
    lines(&decode(text)).find_map(|(_, line)| understand(value(line, "pending=")?))
}

/// Puts it before the last line of a planned file, if there is room.
pub fn add_pending(text: &mut Vec<u8>, pending: &str) -> bool {
    let (line, end) = (format!("{FIELDS} pending={pending}\n"), text.len() - END.len() - 1);
    let has_room = text.len() + line.len() + SPARE_BYTES <= MAX_FILE_BYTES;
    if has_room {
        text.splice(end..end, line.bytes());
    }
    has_room
}
