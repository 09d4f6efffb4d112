//! Whether lines that are taken for keys look like records.

use std::net::IpAddr;

use super::columns::{self, Cells, DELIMITERS, is_numeric, number};
use super::layout::Layout;
use super::record::Record;

/// A count this large is more likely the time, in seconds since 1970.
const A_TIME: u64 = 1_000_000_000;

const DATES: [&[u8]; 3] = [b"0000-00-00", b"0000/00/00", b"00000000T00"];

/// Whether what the layout takes for keys and counts is likely something else.
pub fn seems_misread(lines: &[&[u8]], layout: &Layout) -> bool {
    let as_key =
        |record| if let Record::Key(key, count) = record { Some((key, count)) } else { None };
    let (keys, counts): (Cells<'_>, Vec<u64>) =
        lines.iter().filter_map(|line| as_key(layout.record(line)?)).unzip();
    let keys: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
    let is_table = |delimiter: u8| {
        columns::table(&keys, delimiter).is_some_and(|rows| {
            let width = rows[0].len();
            // "item 12" is as likely a key as a count once a count has been found, and "item|12" always.
            let may_count = delimiter != b'|' && (*layout == Layout::Keys || width > 2);
            let has_address = |column: usize| rows.iter().all(|cells| is_address(&cells[column]));
            delimiter == b'\t'
                || (0..width).any(has_address)
                || (delimiter != b' ' && width > 3)
                || (may_count && (0..width).any(|column| is_numeric(&rows, column)))
        })
    };
    let is_numbers =
        |key: &&[u8]| key.contains(&b' ') && key.iter().all(|byte| b" 0123456789".contains(byte));
    let are_most =
        |test: fn(&[u8]) -> bool| 2 * keys.iter().filter(|key| test(key)).count() > keys.len();
    (!keys.is_empty() && keys.iter().all(is_numbers))
        || 2 * counts.iter().filter(|&&count| count >= A_TIME).count() > counts.len()
        || are_most(is_record)
        || (*layout == Layout::Keys && are_most(has_several_fields))
        || DELIMITERS.into_iter().any(is_table)
}

/// A request target holds no blank and seldom a list. Redis numbers its keys, as in `1) "key"`.
fn has_several_fields(line: &[u8]) -> bool {
    let words: Vec<&[u8]> = line.split(|byte| b" ,;|".contains(byte)).collect();
    let is_numbered = line.windows(3).any(|three| three == b") \"");
    is_numbered || (words.len() > 1 && words.iter().any(|word| word.starts_with(b"/")))
}

/// As a log gives a client or an upstream server.
fn is_address(cell: &[u8]) -> bool {
    let cell = String::from_utf8_lossy(cell);
    let has_port = cell
        .rsplit_once(':')
        .is_some_and(|(host, port)| host.contains(['.', ']']) && port.parse::<u16>().is_ok());
    has_port || cell.starts_with("unix:") || cell.trim().parse::<IpAddr>().is_ok()
}

/// JSON, quoted cells, named fields, a command with its key, a request line, or anything with the time of day.
fn is_record(line: &[u8]) -> bool {
    const COMMANDS: [&str; 9] =
        ["get", "gets", "mg", "set", "add", "delete", "post", "put", "head"];
    let words: Vec<&[u8]> = line.split(|byte| b"\t,;| ".contains(byte)).collect();
    let is_command =
        |word: &[u8]| COMMANDS.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
    let is_date = |word: &[u8]| DATES.iter().any(|form| starts_like(word, form));
    let is_epoch = |word: &[u8]| {
        word.split(|&byte| byte == b'.')
            .next()
            .and_then(number)
            .is_some_and(|number| number >= A_TIME)
    };
    line.starts_with(b"{\"")
        || (line.starts_with(b"\"")
            && line.windows(3).any(|three| matches!(three, b"\",\"" | b"\";\"")))
        || (words.len() > 1
            && (is_command(words[0])
                || (words.len() > 2 && is_command(words[1]))
                || line.split(|&byte| byte == b' ').filter(|word| word.contains(&b'=')).count()
                    > 1
                || words.iter().any(|word| word.starts_with(b"HTTP/"))
                || words
                    .iter()
                    .any(|word| COMMANDS.iter().any(|it| it.to_uppercase().as_bytes() == *word))
                || is_epoch(words[0])
                || is_date(words[0])
                || line.windows(8).any(|text| starts_like(text, b"00:00:00"))))
}

/// In the form, a 0 stands for any digit.
fn starts_like(text: &[u8], form: &[u8]) -> bool {
    let fits = |(&byte, &wanted): (&u8, &u8)| {
        if wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted }
    };
    text.len() >= form.len() && text.iter().zip(form).all(fits)
}
