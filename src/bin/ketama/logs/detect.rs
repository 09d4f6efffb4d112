//! Which layout a log has, judged by its first lines.

use super::access::Access;
use super::columns::{self, Cells, DELIMITERS, is_numeric, number};
use super::layout::{Columns, Layout, OTHER_WAYS};
use super::memcached;
use super::record::Record;

/// How far down a title row is looked for.
const TITLE_LINES: usize = 5;
const COUNT_TITLES: [&str; 10] = [
    "count",
    "counts",
    "cnt",
    "requests",
    "reqs",
    "hits",
    "frequency",
    "freq",
    "op_count",
    "count(*)",
];
/// A count this large is more likely the time, in seconds since 1970.
const A_TIME: u64 = 1_000_000_000;

/// What the user has said of a log, and of the ring that its keys are for. Columns count from 0.
#[derive(Clone, Copy, Default)]
pub struct Hints {
    pub key: Option<usize>,
    pub count: Option<usize>,
    pub keys_are_ips: bool,
}

/// The layout, and a warning if it is in doubt. No line is blank.
pub fn detect(lines: &[&[u8]], hints: Hints) -> Result<(Layout, Option<String>), String> {
    if hints.key.is_some() || hints.count.is_some() {
        return Ok((Layout::Columns(picked(lines, hints)?), None));
    }
    if let Some(layout) = from_memcached(lines) {
        return Ok((layout, None));
    }
    if is_access_log(lines) {
        return Ok((Layout::Access { by_client: hints.keys_are_ips }, None));
    }
    if let Some((columns, doubt)) = titled(lines) {
        return Ok((Layout::Columns(columns), doubt));
    }
    // A key may itself start with a number and a blank, so the first lines must all agree on that.
    let is_counted = |line: &&[u8]| Layout::CountAndKey.record(line).is_some();
    let (layout, reading) = match lines.first() {
        Some(first)
            if lines.iter().all(is_counted) || (first.starts_with(b"  ") && is_counted(first)) =>
        {
            (Layout::CountAndKey, "a count and one key")
        }
        Some(first) if first.contains(&b'\t') => (Layout::KeyAndCount, "one key and a count"),
        _ => (Layout::Keys, "one key"),
    };
    let doubt = seems_misread(lines, &layout).then(|| format!("the lines look like records of an unknown layout, but each is taken for {reading}; {OTHER_WAYS}"));
    Ok((layout, doubt))
}

fn from_memcached(lines: &[&[u8]]) -> Option<Layout> {
    let is_record = |line: &&&[u8]| !memcached::is_frame(line) && !memcached::is_refusal(line);
    let mut records = lines.iter().filter(is_record);
    match records.next() {
        // An empty dump, unless it is a list of a few such words.
        None => lines.iter().any(|line| *line != b"OK").then_some(Layout::Dump),
        Some(first) if memcached::watched(first).is_some() => Some(Layout::Watch),
        Some(first)
            if first.starts_with(b"mg ")
                && !records.all(|line| memcached::dumped(line).is_some()) =>
        {
            None
        }
        Some(first) => memcached::dumped(first).map(|_| Layout::Dump),
    }
}

fn is_access_log(lines: &[&[u8]]) -> bool {
    2 * lines.iter().filter(|line| Access::parse(line).is_some()).count() > lines.len()
}

fn column_titled(titles: &Cells<'_>, names: &[&str]) -> Option<usize> {
    let is_one =
        |title: &[u8]| names.iter().any(|name| title.eq_ignore_ascii_case(name.as_bytes()));
    titles.iter().position(|title| is_one(title.strip_prefix(b"#").unwrap_or(title).trim_ascii()))
}

/// Delimited text whose title row names a `key` column.
fn titled(lines: &[&[u8]]) -> Option<(Columns, Option<String>)> {
    let with_title_at = |(row, delimiter): (usize, u8)| {
        let titles = columns::split(lines.get(row)?, delimiter)?;
        let key = column_titled(&titles, &["key"]).filter(|_| titles.len() > 1)?;
        let rows = columns::table(&lines[row..], delimiter)
            .filter(|rows| rows[0] == titles)
            .unwrap_or_default();
        let numeric = (0..titles.len()).find(|&column| column != key && is_numeric(&rows, column));
        // Among plain keys, "my key" is no title.
        if (delimiter == b' ' && numeric.is_none()) || (row > 0 && rows.len() < 2) {
            return None;
        }
        let named = column_titled(&titles, &COUNT_TITLES);
        let unnamed = numeric.filter(|_| named.is_none() && titles.len() == 2);
        // A number after a key and a tab is a count wherever there is no title, too.
        let count = named.or(unnamed.filter(|_| (delimiter, key) == (b'\t', 0)));
        let doubt = unnamed.map(|column| match count {
            Some(_) => {
                "column 2 is taken for a count of requests; --key-field 1 counts each row once"
                    .to_owned()
            }
            None => format!(
                "each row is counted once; if column {0} is a count, give --count-field {0}",
                column + 1
            ),
        });
        let titles = lines[..=row].iter().map(|line| line.to_vec()).collect();
        Some((Columns { delimiter, key, count, titles }, doubt))
    };
    (0..TITLE_LINES)
        .flat_map(|row| DELIMITERS.map(|delimiter| (row, delimiter)))
        .find_map(with_title_at)
}

/// The columns that the options name.
fn picked(lines: &[&[u8]], Hints { key, count, .. }: Hints) -> Result<Columns, String> {
    if let Some((titled, _)) = titled(lines) {
        return Ok(Columns { key: key.unwrap_or(titled.key), count, ..titled });
    }
    let needed = key.max(count).unwrap_or(0) + 1;
    let is_regular = |delimiter: &u8| {
        columns::table(lines, *delimiter).is_some_and(|rows| rows[0].len() >= needed)
    };
    let is_enough = |delimiter: &u8| {
        let widths = lines.iter().filter_map(|line| Some(columns::split(line, *delimiter)?.len()));
        2 * widths.filter(|&width| width >= needed.max(2)).count() > lines.len()
    };
    let mut candidates =
        DELIMITERS.into_iter().filter(|&delimiter| delimiter == b' ' || !is_access_log(lines));
    let delimiter = candidates.clone().find(is_regular).or_else(|| candidates.find(is_enough));
    let delimiter = delimiter.or((needed == 1 || lines.is_empty()).then_some(b'\t')).ok_or_else(|| {
        format!("the lines do not have {needed} columns, set off by tabs, commas, semicolons, bars or blanks")
    })?;
    let rows = columns::table(lines, delimiter).unwrap_or_default();
    let width = rows.first().map_or(0, Vec::len);
    let key = key
        .or(count.filter(|_| width == 2).map(|count| 1 - count))
        .ok_or("give --key-field too")?;
    let has_title = (0..width).any(|column| is_numeric(&rows, column))
        && rows[0].iter().all(|cell| number(cell).is_none());
    let titles = lines.iter().take(usize::from(has_title)).map(|line| line.to_vec()).collect();
    Ok(Columns { delimiter, key, count, titles })
}

/// Whether what the layout takes for keys and counts is likely something else.
fn seems_misread(lines: &[&[u8]], layout: &Layout) -> bool {
    let as_key =
        |record| if let Record::Key(key, count) = record { Some((key, count)) } else { None };
    let (keys, counts): (Cells<'_>, Vec<u64>) =
        lines.iter().filter_map(|line| as_key(layout.record(line)?)).unzip();
    let keys: Vec<&[u8]> = keys.iter().map(AsRef::as_ref).collect();
    let is_table = |delimiter: u8| {
        columns::table(&keys, delimiter).is_some_and(|rows| {
            let width = rows[0].len();
            // "item 12" is as likely a key as a count, once a count has been found.
            let may_count = *layout == Layout::Keys || width > 2;
            delimiter == b'\t'
                || (delimiter != b' ' && width > 3)
                || (may_count && (0..width).any(|column| is_numeric(&rows, column)))
        })
    };
    2 * counts.iter().filter(|&&count| count >= A_TIME).count() > counts.len()
        || 2 * keys.iter().filter(|key| is_record(key)).count() > keys.len()
        || DELIMITERS.into_iter().any(is_table)
}

/// JSON, named fields, a command with its key, a request line, or anything with the time of day.
fn is_record(line: &[u8]) -> bool {
    const COMMANDS: [&str; 9] =
        ["get", "gets", "mg", "set", "add", "delete", "post", "put", "head"];
    let words: Vec<&[u8]> = line.split(|byte| DELIMITERS.contains(byte)).collect();
    let is_time = |text: &[u8]| {
        text.iter()
            .zip(b"00:00:00")
            .all(|(byte, form)| if *form == b':' { byte == form } else { byte.is_ascii_digit() })
    };
    let is_epoch = |word: &[u8]| {
        word.split(|&byte| byte == b'.')
            .next()
            .and_then(number)
            .is_some_and(|number| number >= A_TIME)
    };
    line.starts_with(b"{\"")
        || (words.len() > 1
            && (COMMANDS.iter().any(|command| words[0].eq_ignore_ascii_case(command.as_bytes()))
                || line.split(|&byte| byte == b' ').filter(|word| word.contains(&b'=')).count()
                    > 1
                || words.iter().any(|word| word.starts_with(b"HTTP/"))
                || is_epoch(words[0])
                || line.windows(8).any(is_time)))
}
