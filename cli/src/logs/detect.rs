//! Which layout a log has, judged by its first lines. A layout is recognised only where the lines
//! cannot be whole keys; anything else takes an option.

use serde_json::Value;

use super::access::Access;
use super::columns::{self, Cells, DELIMITERS, is_numeric, number};
use super::doubt::seems_misread;
use super::layout::{Columns, Layout, OTHER_WAYS};
use super::part::Part;
use super::w3c::{self, W3c};
use super::{json, memcached};
use crate::field::Field;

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
/// Beside one of these, `key` is a title even if no column holds numbers.
const OTHER_TITLES: [&str; 10] =
    ["op", "operation", "cmd", "command", "time", "timestamp", "date", "size", "ttl", "status"];
/// BSD's `uniq -c` pads a count to this width, and GNU's to more.
const COUNT_WIDTH: usize = 4;

/// What the user has said of a log, and what is known of it and of the ring that its keys are for.
#[derive(Clone, Copy)]
pub struct Hints<'a> {
    pub key: Option<&'a Field>,
    pub count: Option<&'a Field>,
    pub part: &'a Part,
    /// As memcached's own lines do.
    pub ends_in_crlf: bool,
}

/// The layout, and a warning about one that the options have chosen. Any other doubt is an error.
/// No line is blank.
pub fn detect(lines: &[&[u8]], hints: Hints) -> Result<(Layout, Option<String>), String> {
    let has_options = hints.key.is_some() || hints.count.is_some();
    // A program's banner may stand above its JSON.
    let objects: Vec<_> = lines.iter().filter_map(|line| json::object(line)).collect();
    let is_json = 2 * objects.len() > lines.len()
        || lines.first().is_some_and(|line| json::object(line).is_some());
    let first_object = objects.first().filter(|_| is_json);
    if let Some(titles) =
        lines.iter().take_while(|line| line.starts_with(b"#")).find_map(|line| w3c::titles(line))
    {
        return Ok((Layout::W3c(in_w3c(titles, hints)?), None));
    }
    if let Some(object) = first_object.filter(|_| has_options) {
        return Ok((Layout::Json(in_json(&objects, &json::paths(object), hints)?), None));
    }
    if has_options && lines.first().is_some_and(|line| *line == b"[" || line.starts_with(b"[{\"")) {
        return Err("this is a JSON array; give one object a line".into());
    }
    if has_options {
        let columns = picked(lines, hints)?;
        let titles = columns.titles.last().and_then(|last| columns::split(last, columns.delimiter));
        let unused = column_titled(&titles.unwrap_or_default(), &COUNT_TITLES)
            .filter(|&column| columns.count.is_none() && column != columns.key);
        return Ok(with_doubts(lines, columns, unused.map(counted_once)));
    }
    if let Some(layout) = from_memcached(lines, hints).or_else(|| access_log(lines, hints.part)) {
        return Ok((layout, None));
    }
    let is_counted = is_from_uniq(lines);
    if let Some((columns, doubt)) = titled(lines).filter(|_| !is_counted) {
        let mut options = format!("--key-field {}", columns.key + 1);
        options.extend(columns.count.map(|count| format!(" --count-field {}", count + 1)));
        return match with_doubts(lines, columns, doubt) {
            (layout, None) => Ok((layout, None)),
            (_, Some(doubt)) => Err(format!("{doubt}. Otherwise give {options}")),
        };
    }
    let layout = match lines.first() {
        _ if is_counted => Layout::CountAndKey,
        Some(first) if first.contains(&b'\t') => Layout::KeyAndCount,
        _ => Layout::Keys,
    };
    if let Some(object) = first_object {
        let fields = listed(&json::paths(object));
        Err(format!("the lines are JSON; give --key-field with one of {fields}, or --raw"))
    } else if is_counted && lines.iter().all(|line| line.ends_with(b" ")) {
        Err("each key ends in a blank; to leave it out, give --key-field 2 --count-field 1".into())
    } else if seems_misread(lines, &layout) {
        Err(format!("the lines look like records of an unknown layout; {OTHER_WAYS}"))
    } else {
        Ok((layout, None))
    }
}

fn listed(names: &[impl AsRef<[u8]>]) -> String {
    let names =
        names.iter().take(30).map(|name| format!("{:.40}", String::from_utf8_lossy(name.as_ref())));
    names.collect::<Vec<_>>().join(", ")
}

/// Its counts are right-aligned, as no key and few traces are.
fn is_from_uniq(lines: &[&[u8]]) -> bool {
    let is_padded = |line: &&[u8]| {
        let blanks = line.iter().take_while(|&&byte| byte == b' ').count();
        let width = blanks + line[blanks..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        width >= COUNT_WIDTH && Layout::CountAndKey.record(line).is_some()
    };
    // A later line that is otherwise gets an error of its own.
    lines.first().is_some_and(is_padded)
        && lines.iter().filter(|line| is_padded(line)).any(|line| line.starts_with(b" "))
}

fn from_memcached(lines: &[&[u8]], hints: Hints) -> Option<Layout> {
    let is_record = |line: &&&[u8]| !memcached::is_frame(line) && !memcached::is_refusal(line);
    let mut records = lines.iter().filter(is_record);
    match records.next() {
        // An empty dump, unless it is a list of a few such words.
        None => (hints.ends_in_crlf || lines.iter().any(|line| line.contains(&b' ')))
            .then_some(Layout::Dump),
        Some(first) if memcached::watched(first).is_some() && first.contains(&b' ') => {
            Some(Layout::Watch)
        }
        Some(first)
            if first.starts_with(b"mg ")
                && !records.all(|line| memcached::dumped(line).is_some()) =>
        {
            None
        }
        Some(first) => memcached::dumped(first).map(|_| Layout::Dump),
    }
}

fn access_log(lines: &[&[u8]], part: &Part) -> Option<Layout> {
    let requests: Vec<Access<'_>> = lines.iter().filter_map(|line| Access::parse(line)).collect();
    let is_haproxy = requests.first()?.is_haproxy;
    // HAProxy logs its start and its servers' health among the requests.
    (is_haproxy || 2 * requests.len() > lines.len())
        .then(|| Layout::Access { part: part.clone(), is_haproxy })
}

fn column_titled(titles: &[impl AsRef<[u8]>], names: &[&str]) -> Option<usize> {
    let is_one =
        |title: &[u8]| names.iter().any(|name| title.eq_ignore_ascii_case(name.as_bytes()));
    let mut titles = titles.iter().map(AsRef::as_ref);
    titles.position(|title| is_one(title.strip_prefix(b"#").unwrap_or(title).trim_ascii()))
}

fn column_of(field: Option<&Field>, titles: &[impl AsRef<[u8]>]) -> Result<Option<usize>, String> {
    match field {
        Some(Field::Named(name)) => match column_titled(titles, &[name]) {
            None => {
                Err(format!("no column is titled \"{name}\"; the titles are {}", listed(titles)))
            }
            column => Ok(column),
        },
        Some(&Field::Column(column)) => Ok(Some(column)),
        None => Ok(None),
    }
}

fn in_w3c(titles: Vec<Vec<u8>>, hints: Hints) -> Result<W3c, String> {
    let (given, count) = (column_of(hints.key, &titles)?, column_of(hints.count, &titles)?);
    let by_client = *hints.part == Part::Client;
    let usual =
        column_titled(&titles, if by_client { &["c-ip"] } else { &["cs-uri-stem", "cs-uri"] });
    let key = given
        .or(usual)
        .ok_or_else(|| format!("give --key-field with one of {}", listed(&titles)))?;
    let query = column_titled(&titles, &["cs-uri-query"]).filter(|_| given.is_none() && !by_client);
    Ok(W3c { titles, key, query, count, part: given.is_none().then(|| hints.part.clone()) })
}

fn in_json(
    objects: &[Value],
    first_paths: &[String],
    hints: Hints,
) -> Result<json::Fields, String> {
    let is_known = |name: &String| objects.iter().any(|object| json::paths(object).contains(name));
    let name_of = |field: &Field| match field {
        Field::Named(name) if is_known(name) => Ok(name.clone()),
        _ => Err(format!(
            "the lines are JSON, with no field \"{field}\"; name one of {}",
            listed(first_paths)
        )),
    };
    let key = name_of(hints.key.ok_or("give --key-field too")?)?;
    Ok(json::Fields { key, count: hints.count.map(name_of).transpose()? })
}

/// The rows that may be titles, each with its delimiter and its place. Above one may stand a heading,
/// Excel's `sep=` line, or a row that groups the columns.
fn title_rows<'a>(lines: &[&'a [u8]]) -> impl Iterator<Item = (Cells<'a>, u8, usize)> {
    let rows = (0..lines.len().min(TITLE_LINES))
        .flat_map(|row| DELIMITERS.map(|delimiter| (row, delimiter)));
    rows.filter_map(|(row, delimiter)| {
        Some((columns::split(lines[row], delimiter)?, delimiter, row))
    })
}

fn counted_once(column: usize) -> String {
    format!(
        "each row is counted once; if column {0} is a count, give --count-field {0}",
        column + 1
    )
}

fn may_be_count(column: usize) -> String {
    format!("column {0} may be a count of requests; if it is, give --count-field {0}", column + 1)
}

fn copied(lines: &[&[u8]]) -> Vec<Vec<u8>> {
    lines.iter().map(|line| line.to_vec()).collect()
}

/// Delimited text whose title row names a `key` column, and is unlike the rows below it.
fn titled(lines: &[&[u8]]) -> Option<(Columns, Option<String>)> {
    title_rows(lines).find_map(|(titles, delimiter, row)| {
        let key = column_titled(&titles, &["key"]).filter(|_| titles.len() > 1)?;
        let mut rows = columns::table(&lines[row..], delimiter)
            .filter(|rows| rows[0] == titles)
            .unwrap_or_default();
        // Joined files repeat their titles.
        let mut place = 0..;
        rows.retain(|cells| place.next() == Some(0) || *cells != titles);
        let numeric = (0..titles.len()).find(|&column| column != key && is_numeric(&rows, column));
        let named = column_titled(&titles, &COUNT_TITLES);
        let has_known_title = named.or(column_titled(&titles, &OTHER_TITLES)).is_some();
        let is_like_a_row = titles.iter().any(|title| number(title).is_some())
            || rows.iter().skip(1).any(|cells| {
                cells.iter().zip(&titles).any(|(cell, title)| cell == title && !title.is_empty())
            });
        let is_table = match delimiter {
            b'\t' => true,
            // Among plain keys, "my key" is no title.
            b' ' => numeric.is_some(),
            _ => {
                numeric.is_some()
                    || (has_known_title && (!rows.is_empty() || lines.concat().contains(&b'"')))
            }
        };
        // In a list of plain keys, one further down may look like a title row by chance.
        let is_like_the_rest = |line: &&[u8]| {
            !line.starts_with(b"sep=")
                && line.split(|&byte| byte == delimiter).count() == titles.len()
        };
        let is_by_chance = rows.len() < 2
            || (lines[..row].iter().all(is_like_the_rest) && (numeric.is_none() || rows.len() < 3));
        if is_like_a_row || !is_table || (row > 0 && is_by_chance) {
            return None;
        }
        let unnamed = numeric.filter(|_| named.is_none() && titles.len() == 2);
        let doubt = unnamed.map(may_be_count);
        Some((Columns { delimiter, key, count: named, titles: copied(&lines[..=row]) }, doubt))
    })
}

/// The columns that the options name.
fn picked(lines: &[&[u8]], hints: Hints) -> Result<Columns, String> {
    let [key, count] = match [hints.key, hints.count] {
        [Some(Field::Named(name)), _] | [_, Some(Field::Named(name))] => {
            return picked_by_title(lines, name, hints);
        }
        fields => fields.map(|field| column_of(field, &[""; 0]).unwrap_or(None)),
    };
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
    let is_access_log = access_log(lines, &Part::Target).is_some();
    let mut candidates =
        DELIMITERS.into_iter().filter(|&delimiter| delimiter == b' ' || !is_access_log);
    let delimiter = candidates.clone().find(is_regular).or_else(|| candidates.find(is_enough));
    let delimiter = delimiter.or((needed == 1 || lines.is_empty()).then_some(b'\t')).ok_or_else(|| {
        format!("the lines do not have {needed} columns, separated by tabs, commas, semicolons, bars or blanks")
    })?;
    let separators = lines.iter().take_while(|line| line.starts_with(b"sep=")).count();
    let rows = columns::table(&lines[separators..], delimiter).unwrap_or_default();
    let width = rows.first().map_or(0, Vec::len);
    let key = key
        .or(count.filter(|_| width == 2).map(|count| 1 - count))
        .ok_or("give --key-field too")?;
    let has_title = (0..width).any(|column| is_numeric(&rows, column))
        && rows[0].iter().all(|cell| number(cell).is_none());
    let is_heading = |line: &&&[u8]| {
        line.starts_with(b"sep=")
            || (has_title && columns::split(line, delimiter).as_ref() != rows.first())
    };
    let headings = lines.iter().take(TITLE_LINES).take_while(is_heading).count();
    let titles = copied(&lines[..lines.len().min(headings + usize::from(has_title))]);
    Ok(Columns { delimiter, key, count, titles })
}

/// A line above the titles that is like a row, as in a sorted file, is one.
fn with_doubts(
    lines: &[&[u8]],
    mut columns: Columns,
    doubt: Option<String>,
) -> (Layout, Option<String>) {
    let (doubt, delimiter) = (second_title(lines, &columns).or(doubt), columns.delimiter);
    let cells = |line: &[u8]| columns::split(line, delimiter).unwrap_or_default().len();
    let (width, above) = (columns.titles.last().map(|last| cells(last)), columns.titles.len());
    let last = columns.titles.last().cloned();
    columns.titles.retain(|line| {
        let cells = columns::split(line, delimiter).unwrap_or_default();
        Some(line) == last.as_ref()
            || Some(cells.len()) != width
            || cells.iter().all(|cell| number(cell).is_none())
    });
    let counted = (columns.titles.len() < above).then(|| {
        "a line above the titles is like a row, and counts as one; if it is a heading, delete it"
            .into()
    });
    (Layout::Columns(columns), counted.or(doubt))
}

/// A warning if the first row has text in all the columns where the others have numbers. It may be
/// a damaged record as well as a title, so it is not left out.
fn second_title(lines: &[&[u8]], columns: &Columns) -> Option<String> {
    let rows = columns::table(lines.get(columns.titles.len()..)?, columns.delimiter)?;
    let has_numbers = (0..rows[0].len()).any(|column| is_numeric(&rows, column));
    let is_title =
        has_numbers && rows.len() > 3 && rows[0].iter().all(|cell| number(cell).is_none());
    is_title.then(|| "the first row below the titles has no number, unlike the rest; if it is a second row of titles, delete it".into())
}

fn picked_by_title(lines: &[&[u8]], name: &str, hints: Hints) -> Result<Columns, String> {
    let candidates =
        || title_rows(lines).filter(|(titles, ..)| column_titled(titles, &[name]).is_some());
    let is_regular = |(titles, delimiter, row): &(Cells<'_>, u8, usize)| {
        columns::table(&lines[*row..], *delimiter).is_some_and(|rows| rows[0] == *titles)
    };
    let widest =
        || title_rows(lines).filter(|(.., row)| *row == 0).max_by_key(|(titles, ..)| titles.len());
    let (titles, delimiter, row) = candidates()
        .find(is_regular)
        .or_else(|| candidates().next())
        .or_else(widest)
        .ok_or("there is no title row")?;
    let (key, count) = (column_of(hints.key, &titles)?, column_of(hints.count, &titles)?);
    let other_of_two = count.filter(|&count| titles.len() == 2 && count < 2).map(|count| 1 - count);
    let key =
        key.or(column_titled(&titles, &["key"])).or(other_of_two).ok_or("give --key-field too")?;
    Ok(Columns { delimiter, key, count, titles: copied(&lines[..=row]) })
}
