//! Delimited text.

use std::borrow::Cow;

use csv_core::{ReadFieldResult, ReaderBuilder, Terminator};

/// In order of preference. A blank stands for any run of them.
pub const DELIMITERS: [u8; 5] = *b"\t,;| ";

pub type Cells<'a> = Vec<Cow<'a, [u8]>>;

/// `None` if a quotation is left open, as when a cell goes on to the next line.
pub fn split(line: &[u8], delimiter: u8) -> Option<Cells<'_>> {
    if delimiter == b' ' {
        return Some(
            line.split(u8::is_ascii_whitespace)
                .filter(|cell| !cell.is_empty())
                .map(Cow::from)
                .collect(),
        );
    }
    let plain = line.split(|&byte| byte == delimiter).map(<[u8]>::trim_ascii);
    if !plain.clone().any(|cell| cell.starts_with(b"\"")) {
        return Some(plain.map(Cow::from).collect());
    }
    line.iter()
        .filter(|&&byte| byte == b'"')
        .count()
        .is_multiple_of(2)
        .then(|| unquoted(line, delimiter))
}

fn unquoted(mut line: &[u8], delimiter: u8) -> Cells<'static> {
    let mut reader =
        ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build();
    let (mut cells, mut cell, mut length) = (Cells::new(), vec![0; line.len() + 1], 0);
    loop {
        let (result, read, written) = reader.read_field(line, &mut cell[length..]);
        (line, length) = (&line[read..], length + written);
        match result {
            ReadFieldResult::Field { .. } => {
                cells.push(cell[..std::mem::take(&mut length)].to_vec().into())
            }
            ReadFieldResult::InputEmpty => {}
            ReadFieldResult::End | ReadFieldResult::OutputFull => return cells,
        }
    }
}

pub fn number(cell: &[u8]) -> Option<u64> {
    str::from_utf8(cell.trim_ascii()).ok()?.parse().ok()
}

/// The rows that have as many cells as the middle one, if nearly all have and that is several.
pub fn table<'a>(lines: &[&'a [u8]], delimiter: u8) -> Option<Vec<Cells<'a>>> {
    let mut rows: Vec<Cells<'a>> = lines.iter().filter_map(|line| split(line, delimiter)).collect();
    let mut widths: Vec<usize> = rows.iter().map(Vec::len).collect();
    widths.sort_unstable();
    let width = *widths.get(widths.len() / 2)?;
    rows.retain(|row| row.len() == width);
    (width > 1 && 5 * rows.len() >= 4 * lines.len()).then_some(rows)
}

/// Whether a column holds whole numbers, below a title of one row or, in a longer table, two.
pub fn is_numeric(rows: &[Cells<'_>], column: usize) -> bool {
    rows.len() > 1
        && rows[1 + usize::from(rows.len() > 4)..].iter().all(|row| number(&row[column]).is_some())
}
