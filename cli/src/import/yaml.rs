//! YAML as a tree that remembers its lines and leaves every scalar as text.

use yaml_rust2::parser::{Event, Parser};

use super::pool::{Fault, MAX_NESTING};
use super::tree::{Node, Value};

/// The first document.
pub fn parse(text: &str) -> Result<Node, Fault> {
    let (mut parser, mut open) = (Parser::new_from_str(text), Vec::<Node>::new());
    loop {
        // The parser's own message may quote the text.
        let (event, mark) = parser
            .next_token()
            .map_err(|error| Fault::at(error.marker().line(), "this is not valid YAML"))?;
        let line = mark.line();
        let complete = match event {
            Event::Scalar(text, ..) => Some(Node { line, value: Value::Text(text) }),
            Event::SequenceEnd | Event::MappingEnd => open.pop(),
            Event::SequenceStart(..) | Event::MappingStart(..) if open.len() == MAX_NESTING => {
                return Err(Fault::at(
                    line,
                    format!("the nesting is deeper than the limit of {MAX_NESTING}"),
                ));
            }
            Event::SequenceStart(..) | Event::MappingStart(..) => {
                let is_list = matches!(event, Event::SequenceStart(..));
                open.push(Node {
                    line,
                    value: if is_list { Value::List(Vec::new()) } else { Value::Map(Vec::new()) },
                });
                None
            }
            Event::Alias(_) => {
                return Err(Fault::at(line, "a YAML alias is not expanded; write its value out"));
            }
            Event::StreamEnd => return Err(Fault::new("there is nothing in this configuration")),
            _ => None,
        };
        match (complete, open.last_mut().map(|parent| &mut parent.value)) {
            (Some(node), Some(Value::List(nodes) | Value::Map(nodes))) => nodes.push(node),
            (Some(root), _) => return Ok(root),
            (None, _) => {}
        }
    }
}
