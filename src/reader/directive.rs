//! The `#ketama dialect=NAME` comment.

use super::encoding::{decode, is_blank, lines, readable_start, words};
use crate::dialect::Dialect;
use crate::report::error::Error;

/// The options that make a comment a directive. More would change the meaning of files that load.
const OPENERS: [&str; 3] = ["dialect", "hash", "hash_tag"];

/// What follows `#ketama` and a blank, up to a further comment.
fn options(line: &[u8]) -> Option<impl Iterator<Item = &str> + Clone> {
    let comment = readable_start(line).trim_start_matches(is_blank).strip_prefix('#')?;
    let mut words = words(comment);
    let is_ours = words.next()?.eq_ignore_ascii_case("ketama");
    is_ours.then(|| words.take_while(|word| !word.starts_with('#')))
}

/// Whether the line starts to set one of the directive's options, well or badly. Any other comment
/// may be in a file that is serving today, and so cannot be an error.
pub fn is_directive(line: &[u8]) -> bool {
    let Some(mut words) = options(line) else { return false };
    let first = words.next().unwrap_or_default();
    let option = match first.split_once('=') {
        Some((option, _)) => option,
        None if words.next().is_some_and(|second| second.starts_with('=')) => first,
        None => return false,
    };
    OPENERS.iter().any(|known| known.eq_ignore_ascii_case(option))
}

/// Whether the line is a directive, or a comment that seems meant as one.
pub fn resembles_directive(line: &[u8]) -> bool {
    let Some(comment) = readable_start(line).trim_start_matches(is_blank).strip_prefix('#') else {
        return false;
    };
    let comment = comment.to_ascii_lowercase();
    let words: Vec<&str> = words(&comment).take(4).collect();
    match words[..] {
        // Commented out on purpose.
        ["#ketama", ..] if comment.starts_with(' ') => false,
        _ if comment.contains("dialect=") || is_directive(line) => true,
        ["ketama" | "ketama:", name] if name.parse::<Dialect>().is_ok() => true,
        ["ketama" | "ketama:", second, ..] => second.contains('=') || second.starts_with("dialect"),
        _ => false,
    }
}

pub fn parse(line: &[u8]) -> Result<Dialect, Error> {
    Dialect::from_options(options(line).into_iter().flatten())
}

/// The dialect in a text's directive, whether or not the rest of it loads.
pub fn declared_in(text: &[u8]) -> Option<Dialect> {
    let is_comment = |line: &[u8]| matches!(line.trim_ascii(), [] | [b'#', ..]);
    let text = decode(text);
    let mut header = lines(&text).map(|(_, line)| line).take_while(|line| is_comment(line));
    parse(header.find(|line| is_directive(line))?).ok()
}
