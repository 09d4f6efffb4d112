//! PHP's arrays of servers: those that `addServers` takes, and those in Laravel's configuration.

use super::super::endpoint::Endpoint;
use super::super::pool::{Fault, number};
use super::connection::{Entry, uncommented};

const FORM: &str = "this is not an array of [host, port, weight] or of ['host' => …, 'port' => …, 'weight' => …]; give the array of servers alone, with its values in place of env() or variables";
const NAMES: [&str; 3] = ["host", "port", "weight"];

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    Open,
    Close,
    Arrow,
    Text(&'a str),
    Number(&'a str),
    Other,
}

fn tokens(text: &str) -> Vec<(usize, Token<'_>)> {
    let (lines, mut tokens): (Vec<_>, _) = ((1..).zip(text.lines()).collect(), Vec::new());
    for (line, mut rest) in uncommented(&lines) {
        while let Some(first) = rest.chars().next() {
            let word = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
            let (token, length) = match first {
                '[' | '(' => (Some(Token::Open), 1),
                ']' | ')' => (Some(Token::Close), 1),
                '=' if rest.starts_with("=>") => (Some(Token::Arrow), 2),
                '"' | '\'' => match rest[1..].find(first) {
                    Some(end) => (Some(Token::Text(&rest[1..=end])), end + 2),
                    None => (Some(Token::Other), rest.len()),
                },
                '0'..='9' => (Some(Token::Number(&rest[..word])), word),
                _ if first.is_whitespace() || ",;".contains(first) => (None, first.len_utf8()),
                _ if rest[..word].eq_ignore_ascii_case("array") => (None, word),
                _ => (Some(Token::Other), word.max(first.len_utf8())),
            };
            tokens.extend(token.map(|token| (line, token)));
            rest = &rest[length..];
        }
    }
    tokens
}

/// `None` unless the text has a host with a port of its own, as no plain list of addresses does.
pub fn entries(text: &str) -> Option<Result<Vec<Entry<'_>>, Fault>> {
    let all = tokens(text);
    let starts_a_server = |three: &[(usize, Token<'_>)]| match [three[0].1, three[1].1, three[2].1]
    {
        [Token::Open, Token::Text(host), Token::Number(_)] => Endpoint::parse(host)
            .is_some_and(|endpoint| !matches!(endpoint, Endpoint::Host(_, Some(_)))),
        [_, Token::Text("host"), Token::Arrow] => true,
        _ => false,
    };
    all.windows(3).any(starts_a_server).then(|| servers(&all))
}

fn servers<'a>(mut tokens: &[(usize, Token<'a>)]) -> Result<Vec<Entry<'a>>, Fault> {
    let mut entries = Vec::new();
    while let [(line, first), rest @ ..] = tokens {
        let length = rest.iter().position(|(_, token)| matches!(token, Token::Open | Token::Close));
        tokens = match (first, rest) {
            (Token::Text("servers"), [(_, Token::Arrow), rest @ ..]) => rest,
            (Token::Open, _)
                if length.is_some_and(|length| length > 0 && rest[length].1 == Token::Close) =>
            {
                let (inside, rest) = rest.split_at(length.unwrap_or(0));
                let inside: Vec<Token<'a>> = inside.iter().map(|&(_, token)| token).collect();
                entries.push(server(*line, &inside).ok_or_else(|| Fault::at(*line, FORM))?);
                rest
            }
            (Token::Open | Token::Close, _) => rest,
            _ => return Err(Fault::at(*line, FORM)),
        };
    }
    Ok(entries)
}

fn server<'a>(line: usize, mut tokens: &[Token<'a>]) -> Option<Entry<'a>> {
    let (mut values, mut next) = ([None; 3], 0..);
    while !tokens.is_empty() {
        let place;
        (place, tokens) = match tokens {
            [Token::Text(name), Token::Arrow, rest @ ..] => {
                (NAMES.iter().position(|known| known == name)?, rest)
            }
            _ => (next.next()?, tokens),
        };
        let (Token::Text(value) | Token::Number(value)) = tokens.split_off_first()? else {
            return None;
        };
        *values.get_mut(place)? = Some(*value);
    }
    let endpoint = match Endpoint::parse(values[0]?)? {
        Endpoint::Host(host, None) => Endpoint::Host(host, Some(number(values[1]?)?)),
        Endpoint::Host(..) => return None,
        socket => socket,
    };
    let weight = match values[2] {
        Some(weight) => Some(number(weight)?),
        None => None,
    };
    Some(Entry { weight, ..Entry::new(line, endpoint) })
}
