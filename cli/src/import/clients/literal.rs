//! A list as PHP, Python, Ruby, JavaScript, JSON or YAML writes it. What it means is for `shapes`.

use std::iter::Peekable;
use std::net::{IpAddr, Ipv6Addr};
use std::vec::IntoIter;

use super::super::pool::{Fault, MAX_NESTING};
use super::super::tree::{Node, Value};
use super::super::yaml;
use super::settings::{Line, uncommented};

const CODE: &str = "there is code in or around the list; give the list alone, with plain values in place of env() or variables";
const CONSTANTS: [&str; 5] = ["true", "false", "null", "none", "nil"];

#[derive(PartialEq)]
enum Token {
    Open(char),
    Close(char),
    Comma,
    /// `=>` or `:`
    Arrow,
    Text(String),
    Word(String),
}

type Tokens = Peekable<IntoIter<(usize, Token)>>;

/// `None` if the text is no literal, but bare addresses or settings.
pub fn parse(text: &str) -> Option<Result<Node, Fault>> {
    let lines: Vec<Line<'_>> = (1..).zip(text.lines()).collect();
    let mut code = uncommented(&lines);
    code.retain(|(_, text)| !text.is_empty());
    code.retain(|(_, text)| *text != "<?php");
    let start = code.first_mut()?;
    start.1 = assigned(start.1).unwrap_or(start.1);
    let first = start.1;
    let inside = first.strip_prefix('[').and_then(|rest| Some(rest.split_once(']')?.0));
    let is_section = |name: &str| code.len() > 1 && !name.contains([',', ':', '\'', '"']);
    if inside.is_some_and(|inside| inside.parse::<Ipv6Addr>().is_ok() || is_section(inside)) {
        return None;
    }
    let is_bracketed = first.starts_with(['[', '{']);
    let has_quotes = code.iter().any(|(_, text)| text.contains(['"', '\'', '`', '(']));
    // With no port, words in brackets are more likely variables than hosts.
    let has_port = |(_, text): &Line<'_>| {
        let mut after_marks = text.split([':', ',']).skip(1);
        after_marks.any(|rest| rest.trim_start().starts_with(|c: char| c.is_ascii_digit()))
    };
    let is_block = first.starts_with("- ")
        || first == "---"
        || (first.ends_with(':') && !first.contains(['/', '=']))
        || (!is_bracketed && !first.contains('=') && code.iter().all(is_yaml_entry));
    if is_block {
        return Some(yaml::parse(text));
    } else if is_bracketed && !has_quotes && code.iter().any(has_port) {
        return Some(yaml::parse(text).and_then(|list| check_bare_hosts(&list).map(|()| list)));
    }
    let starts = ["[", "{", "(", "\"", "'", "`", "%w[", "%w(", "array(", "array ("];
    let is_code = starts.iter().any(|start| first.to_ascii_lowercase().starts_with(start));
    is_code.then(|| from_code(&code))
}

/// The list in `return […]` or `$servers = […]`.
fn assigned(line: &str) -> Option<&str> {
    let line = line.trim_start_matches("<?php").trim_start();
    let is_for_servers = |name: &str| {
        name.to_ascii_lowercase().contains("serv")
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "$_ ".contains(c))
    };
    let value = line.strip_prefix("return ").or_else(|| {
        line.split_once('=').filter(|(name, _)| is_for_servers(name)).map(|(_, value)| value)
    });
    // An IPv6 address in a setting starts with a bracket too.
    let is_list = |value: &&str| {
        let inside = value
            .strip_prefix('[')
            .or_else(|| value.strip_prefix("array")?.trim_start().strip_prefix('('));
        inside.is_some_and(|inside| {
            inside.trim().is_empty()
                || inside.trim_start().starts_with(['[', '(', '\'', '"'])
                || inside.starts_with("array")
        })
    };
    value.map(str::trim_start).filter(is_list)
}

/// With no quotation marks, a host that stands apart from its port may as well be a variable.
fn check_bare_hosts(node: &Node) -> Result<(), Fault> {
    let is_port = |node: &Node| node.text().is_some_and(|text| text.parse::<u16>().is_ok());
    let host = match node.items() {
        Some([host, port, ..]) if is_port(port) => Some(host),
        _ => {
            node.entries().iter().find(|[key, _]| key.text() == Some("host")).map(|entry| &entry[1])
        }
    };
    let is_plain = |text: &str| text == "localhost" || text.parse::<IpAddr>().is_ok();
    if let Some(host) = host.filter(|host| !host.text().is_some_and(is_plain)) {
        return Err(Fault::at(host.line, format!("{CODE}, and names in quotation marks")));
    }
    let mut inner = node.items().unwrap_or_default().iter().chain(node.entries().as_flattened());
    inner.try_for_each(check_bare_hosts)
}

/// `host:port: 2`, as in a map of weights.
fn is_yaml_entry((_, text): &Line<'_>) -> bool {
    text.rsplit_once(": ").is_some_and(|(key, value)| {
        !key.contains([' ', ',']) && value.bytes().all(|byte| byte.is_ascii_digit())
    })
}

fn from_code(lines: &[Line<'_>]) -> Result<Node, Fault> {
    let mut tokens = tokens(lines)?.into_iter().peekable();
    let mut top = container(&mut tokens, lines[0].0, None, 0)?;
    Ok(match &mut top.value {
        Value::List(nodes) if nodes.len() == 1 => nodes.remove(0),
        _ => top,
    })
}

fn tokens(lines: &[Line<'_>]) -> Result<Vec<(usize, Token)>, Fault> {
    // Between Ruby's `%w[` and its end, each word is a string.
    let (mut tokens, mut is_in_words) = (Vec::new(), false);
    for &(line, mut rest) in lines {
        while let Some(first) = rest.chars().next() {
            let length_of = |text: &str| {
                text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())
            };
            let word = &rest[..length_of(rest)];
            let after_word = rest[word.len()..].trim_start();
            let (token, length) = match first {
                _ if first.is_whitespace() => (None, first.len_utf8()),
                ']' | ')' | '}' => {
                    is_in_words = false;
                    (Some(Token::Close(first)), 1)
                }
                _ if is_in_words => {
                    let word = rest.split(char::is_whitespace).next().unwrap_or(rest);
                    let word =
                        word.trim_end_matches([']', ')', ',', ';']).trim_end_matches("].freeze");
                    tokens.push((line, Token::Text(word.into())));
                    (Some(Token::Comma), word.len().max(first.len_utf8()))
                }
                '%' if rest.starts_with("%w[") || rest.starts_with("%w(") => {
                    is_in_words = true;
                    (Some(Token::Open(if rest.starts_with("%w[") { '[' } else { 'a' })), 3)
                }
                '[' | '(' | '{' => (Some(Token::Open(first)), 1),
                ',' | ';' => (Some(Token::Comma), 1),
                '=' if rest.starts_with("=>") => (Some(Token::Arrow), 2),
                // Ruby's symbol.
                ':' if rest[1 + length_of(&rest[1..])..].trim_start().starts_with("=>") => {
                    (None, 1)
                }
                ':' => (Some(Token::Arrow), 1),
                '.' if rest.starts_with(".freeze") => (None, ".freeze".len()),
                '"' | '\'' | '`' => {
                    let (text, length) =
                        string(rest, first).ok_or_else(|| Fault::at(line, CODE))?;
                    (Some(Token::Text(text)), length)
                }
                'u' | 'b' | 'r' if rest[1..].starts_with(['"', '\'']) => (None, 1),
                _ if word.eq_ignore_ascii_case("array") && after_word.starts_with('(') => {
                    (Some(Token::Open('a')), rest.len() - after_word.len() + 1)
                }
                _ if word.is_empty() => return Err(Fault::at(line, CODE)),
                _ => (Some(Token::Word(word.into())), word.len()),
            };
            tokens.extend(token.map(|token| (line, token)));
            rest = &rest[length..];
        }
    }
    Ok(tokens)
}

/// Its text, and its length with the marks.
fn string(source: &str, mark: char) -> Option<(String, usize)> {
    let (mut text, mut characters) = (String::new(), source.char_indices().skip(1));
    loop {
        match characters.next()? {
            (at, character) if character == mark => return Some((text, at + 1)),
            // JSON may escape a slash. No address needs any other escape.
            (_, '\\') => text.push(characters.next().filter(|next| "/\\'\"".contains(next.1))?.1),
            (_, character) => text.push(character),
        }
    }
}

/// What follows an opening bracket, or with none, the whole text. `a` stands for PHP's `array(`.
fn container(
    tokens: &mut Tokens,
    line: usize,
    open: Option<char>,
    depth: usize,
) -> Result<Node, Fault> {
    if depth > MAX_NESTING {
        return Err(Fault::at(
            line,
            format!("the nesting is deeper than the limit of {MAX_NESTING}"),
        ));
    }
    let close = open.map(|open| match open {
        '[' => Token::Close(']'),
        '{' => Token::Close('}'),
        _ => Token::Close(')'),
    });
    let (mut nodes, mut keys, mut commas) = (Vec::new(), 0, 0);
    while tokens.peek().map(|next| &next.1) != close.as_ref() {
        let mut node = value(tokens, line, depth)?;
        if tokens.next_if(|next| next.1 == Token::Arrow).is_some() {
            nodes.push(std::mem::replace(&mut node, value(tokens, line, depth)?));
            keys += 1;
        }
        if matches!(&node.value, Value::Word(word) if !is_plain_value(word)) {
            return Err(Fault::at(node.line, CODE));
        }
        let has_comma = tokens.next_if(|next| next.1 == Token::Comma).is_some();
        if !has_comma && open.is_some() && tokens.peek().map(|next| &next.1) != close.as_ref() {
            return Err(Fault::at(node.line, "a comma or a closing bracket is missing after this"));
        }
        commas += usize::from(has_comma);
        nodes.push(node);
    }
    tokens.next();
    let counts_from_0 = || {
        let mut keys = nodes.iter().step_by(2).enumerate();
        keys.all(|(place, key)| key.text() == Some(&place.to_string()))
    };
    let value = match open {
        _ if keys > 0 && 2 * keys != nodes.len() => {
            return Err(Fault::at(line, "only some of these entries have a key"));
        }
        // As PHP's var_export writes a list.
        _ if keys > 0 && counts_from_0() => {
            Value::List(nodes.into_iter().skip(1).step_by(2).collect())
        }
        _ if keys > 0 => Value::Map(nodes),
        Some('{') if nodes.is_empty() => Value::Map(nodes),
        Some('(') if commas == 0 && nodes.len() == 1 => return Ok(nodes.remove(0)),
        Some('(') => Value::Tuple(nodes),
        _ => Value::List(nodes),
    };
    Ok(Node { line, value })
}

fn value(tokens: &mut Tokens, last_line: usize, depth: usize) -> Result<Node, Fault> {
    match tokens.next() {
        Some((line, Token::Open(open))) => container(tokens, line, Some(open), depth + 1),
        Some((line, Token::Text(text))) => Ok(Node { line, value: Value::Text(text) }),
        Some((line, Token::Word(word))) => {
            let is_number = word.starts_with(|c: char| c.is_ascii_digit());
            Ok(Node {
                line,
                value: Value::Word(if is_number { word.replace('_', "") } else { word }),
            })
        }
        Some((line, _)) => {
            Err(Fault::at(line, "a value is missing here, or the brackets do not match"))
        }
        None => Err(Fault::at(last_line, "this bracket is never closed")),
    }
}

/// A leading zero would make a number octal in some of the languages.
fn is_plain_value(word: &str) -> bool {
    let is_number =
        word.bytes().all(|byte| byte.is_ascii_digit()) && (word == "0" || !word.starts_with('0'));
    is_number || is_constant(word)
}

pub fn is_constant(word: &str) -> bool {
    CONSTANTS.iter().any(|constant| constant.eq_ignore_ascii_case(word))
}
