//! Telling a template from the configuration that it becomes.

use super::pool::Fault;

/// Fails at the first of Jinja's, Go's or ERB's tags that is not in a comment.
pub fn refuse(text: &str) -> Result<(), Fault> {
    let has_tag = |line: &str| {
        let tags = [("{{", "}}"), ("{%", "%}"), ("<%", "%>")];
        tags.into_iter().any(|(open, close)| {
            let inside =
                line.split(open).skip(1).filter_map(|rest| Some(rest.split_once(close)?.0));
            // Lua's nested tables and JSON have braces too.
            let is_code = |inside: &str| {
                !inside.contains('{')
                    && !inside.contains('}')
                    && inside
                        .trim_start_matches([' ', '-', '+', '=', '('])
                        .starts_with(|c: char| c.is_alphabetic() || "._$@#/".contains(c))
            };
            inside.into_iter().any(is_code)
        })
    };
    match (1..)
        .zip(text.lines())
        .find(|(_, line)| !line.trim_start().starts_with(['#', ';']) && has_tag(line))
    {
        Some((line, _)) => Err(Fault::at(
            line,
            "this is a template; import the rendered file, as the program reads it",
        )),
        None => Ok(()),
    }
}
