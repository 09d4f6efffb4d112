//! One line of a server file, as written.

use std::net::Ipv4Addr;

use super::encoding::{is_blank, readable_start, words};
use crate::list::address::{split_colon_weight, split_port};
use crate::list::{OPTIONS, Server};
use crate::report::error::ErrorKind;
use crate::report::limits::{MAX_WEIGHT, WEIGHT_TOO_LARGE};
use crate::report::quote::quote;

pub struct Entry<'a> {
    pub address: &'a str,
    pub weight: Option<u64>,
    /// The value of each of a server's `OPTIONS`.
    pub options: [Option<&'a str>; OPTIONS.len()],
}

pub fn is_separator(character: char) -> bool {
    matches!(character, ',' | ';')
}

/// A cell without the quotation marks that a spreadsheet puts round it.
pub fn unquoted(cell: &str) -> &str {
    cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell)
}

/// Whether what stands for a weight is rather the next server of a list.
pub fn is_another_address(text: &[u8]) -> bool {
    let first = text.split(|byte| b" \t,;".contains(byte)).next().unwrap_or_default();
    let is_dotted_quad = str::from_utf8(first).is_ok_and(|first| first.parse::<Ipv4Addr>().is_ok());
    is_dotted_quad
        || split_port(first).1.is_some()
        || (first.contains(&b'.') && first[0].is_ascii_alphabetic())
}

fn ends_field(character: char) -> bool {
    is_blank(character) || is_separator(character)
}

/// The line before its comment, and the comment from its `#` on.
pub fn split_comment(line: &[u8]) -> (&[u8], &[u8]) {
    let text = readable_start(line);
    let content = text.trim_start_matches(is_blank);
    let after_address = content.trim_start_matches(|character| !ends_field(character));
    // The original allows `#` inside an address, so it is part of one if a weight follows.
    let is_weighted =
        after_address.trim_start_matches(ends_field).starts_with(|c: char| c.is_ascii_digit());
    let searched = if is_weighted && !content.starts_with('#') { after_address } else { content };
    line.split_at(searched.find('#').map_or(line.len(), |at| text.len() - searched.len() + at))
}

/// `None` for a blank line or a comment.
pub fn parse(line: &[u8]) -> Result<Option<Entry<'_>>, ErrorKind> {
    let content = str::from_utf8(split_comment(line).0).ok().filter(|text| !text.contains('\0'));
    // A spreadsheet saves empty cells as bare separators.
    let content = content
        .ok_or(ErrorKind::Encoding)?
        .trim_start_matches(is_blank)
        .trim_end_matches(ends_field);
    if content.is_empty() {
        return Ok(None);
    }
    let (address, rest) = content.split_at(content.find(ends_field).unwrap_or(content.len()));
    let rest = rest.trim_start_matches(is_blank);
    let mut fields = words(rest.strip_prefix(is_separator).unwrap_or(rest)).peekable();
    let weight = fields.next_if(|field| option_in(field).is_none());
    let (address, weight) = match weight {
        Some(weight) => (unquoted(address), Some(unquoted(weight))),
        None => split_colon_weight(unquoted(address)),
    };
    let weight = weight.map(parse_weight).transpose()?;
    let mut options = [None; OPTIONS.len()];
    for field in fields {
        if option_in(field).is_none_or(|(option, value)| options[option].replace(value).is_some()) {
            return Err(ErrorKind::UnexpectedText(quote(field)));
        }
    }
    Ok(Some(Entry { address, weight, options }))
}

/// The line that reads as this server, without its end.
pub fn write(server: &Server) -> Result<String, ErrorKind> {
    server.check()?;
    let (mut line, options) =
        (format!("{}\t{}", server.address(), server.weight()), server.options());
    for (option, value) in OPTIONS.iter().zip(&options) {
        line.extend(value.iter().flat_map(|value| ["\t", option, "=", value]));
    }
    // The original, and a list in memory, allow characters that end a field here.
    match parse(line.as_bytes()) {
        Ok(Some(read))
            if read.address == server.address()
                && read.options == options.each_ref().map(Option::as_deref) =>
        {
            Ok(line)
        }
        _ => {
            Err(ErrorKind::BadAddress { text: quote(line), reason: "a server file cannot hold it" })
        }
    }
}

/// Which of the `OPTIONS`, and its value.
fn option_in(field: &str) -> Option<(usize, &str)> {
    let (option, value) = field.split_once('=')?;
    Some((OPTIONS.iter().position(|known| known.eq_ignore_ascii_case(option))?, value))
}

fn parse_weight(text: &str) -> Result<u64, ErrorKind> {
    let unsigned = text.strip_prefix('+').unwrap_or(text);
    let suffix = unsigned.trim_start_matches(|c: char| c.is_ascii_digit());
    let has_digits = suffix.len() < unsigned.len();
    let digits_after_mark = suffix.chars().skip(1).take_while(char::is_ascii_digit).count();
    let is_number =
        suffix.chars().all(|c| c.is_ascii_digit() || matches!(c, '.' | ',' | '\'' | '_'));
    let is_short = (1..=3).contains(&(unsigned.len() - suffix.len()));
    let reason = match (suffix.chars().next(), digits_after_mark) {
        (None, _) if has_digits => match unsigned.parse() {
            Ok(weight) if weight <= MAX_WEIGHT => return Ok(weight),
            _ => WEIGHT_TOO_LARGE,
        },
        (Some('-'), 1..) if !has_digits => "is negative",
        _ if is_another_address(text.as_bytes()) => {
            "is another address; write one server a line, or give the list to `ketama import`"
        }
        (Some(',' | '\'' | '_'), 3) if is_number && is_short => {
            "has a thousands separator; write only digits"
        }
        (Some('.'), 3) if is_number && is_short => {
            "is a fraction or has a thousands separator; write only digits"
        }
        (Some(mark @ ('.' | ',')), 1..) if is_number && (is_short || mark == '.') => {
            "is a fraction; scale all the weights to whole numbers"
        }
        (Some(unit), 0) if has_digits && (unit.is_alphabetic() || unit == '%') => {
            "has a unit; write all the weights as plain numbers of one unit"
        }
        _ if has_digits => "is not a whole number; a line is one address and one weight",
        _ => "is not a number; a line is an address and a weight, and a title starts with #",
    };
    Err(ErrorKind::BadWeight { text: quote(text), reason })
}
