//! HAProxy's configuration as lines of words.

use super::super::pool::Fault;

pub struct Line {
    pub number: usize,
    /// Not empty.
    pub words: Vec<String>,
    /// Whether it stands between `.if` and `.endif`.
    pub is_conditional: bool,
}

/// Stands for the `$` of an environment variable, which no keyword, number or address holds.
pub const VARIABLE: char = '\0';

pub const ON_THE_ENVIRONMENT: &str =
    "it depends on the environment; write the variable's value in its place";

pub fn parse(text: &str) -> Result<Vec<Line>, Fault> {
    let (mut lines, mut conditions) = (Vec::new(), 0_usize);
    for (number, line) in (1..).zip(text.lines()) {
        let words = words(line).ok_or_else(|| Fault::at(number, "a quotation is not closed"))?;
        match words.first().map(String::as_str) {
            Some(".if") => conditions += 1,
            Some(".endif") => conditions = conditions.saturating_sub(1),
            Some(_) => lines.push(Line { number, words, is_conditional: conditions > 0 }),
            None => {}
        }
    }
    Ok(lines)
}

/// Single quotes keep everything; double ones keep blanks and `#`, and expand variables.
fn words(line: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut rest = line.chars();
    while let Some(next) = rest.next() {
        match (next, quote) {
            ('#', None) => break,
            (_, None) if next.is_ascii_whitespace() => words.extend(word.take()),
            ('"' | '\'', None) => (quote, _) = (Some(next), word.get_or_insert_default()),
            _ if Some(next) == quote => quote = None,
            ('\\', None | Some('"')) => word.get_or_insert_default().extend(rest.next()),
            ('$', Some('"')) => word.get_or_insert_default().push(VARIABLE),
            _ => word.get_or_insert_default().push(next),
        }
    }
    words.extend(word);
    quote.is_none().then_some(words)
}
