//! Named values, as in a php.ini, a php-fpm pool, Apache's configuration, an environment file or a
//! Dockerfile.

use super::super::pool::Fault;

/// A line's number, and its text or a part of it.
pub type Line<'a> = (usize, &'a str);

#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub line: usize,
    name: &'a str,
    pub value: &'a str,
    /// Set with `php_admin_…`, which no other form overrides.
    is_locked: bool,
    /// An ini comment starts right where the value ends, as if it were meant to go on.
    is_cut: bool,
}

pub struct Settings<'a> {
    all: Vec<Setting<'a>>,
    /// The lines that are neither settings nor comments.
    others: Vec<Line<'a>>,
}

impl<'a> Settings<'a> {
    pub fn read(text: &'a str) -> Self {
        let mut settings = Self { all: Vec::new(), others: Vec::new() };
        for (line, text) in (1..).zip(text.lines().map(str::trim)) {
            match Setting::parse(line, text) {
                _ if text.is_empty() || text.starts_with(['#', ';']) => {}
                Some(setting) => settings.all.push(setting),
                None => settings.others.push((line, text)),
            }
        }
        settings
    }

    /// The one that PHP would use.
    pub fn get(&self, name: &str) -> Option<Setting<'a>> {
        self.all
            .iter()
            .filter(|setting| setting.name == name)
            .max_by_key(|setting| setting.is_locked)
            .copied()
    }

    /// Which of the values a setting has; the first is the default.
    pub fn choice(&self, name: &str, values: &[&str]) -> Result<usize, Fault> {
        let Some(Setting { line, value, .. }) = self.get(name) else { return Ok(0) };
        let place = values
            .iter()
            .position(|known| known.split('|').any(|word| word.eq_ignore_ascii_case(value)));
        place.ok_or_else(|| Fault::cannot_follow(line, name, "its value is not known"))
    }

    pub fn is_on(&self, name: &str, by_default: bool) -> Result<bool, Fault> {
        let is_on = self.choice(name, &["0|off|false|no|none|", "1|on|true|yes"])? == 1;
        Ok(if self.get(name).is_some() { is_on } else { by_default })
    }

    pub fn count(&self, name: &str, by_default: usize) -> Result<usize, Fault> {
        let Some(Setting { line, value, .. }) = self.get(name) else { return Ok(by_default) };
        let count: Option<u8> = if value.is_empty() { Some(0) } else { value.parse().ok() };
        count
            .map(usize::from)
            .ok_or_else(|| Fault::cannot_follow(line, name, "its value is no small number"))
    }

    /// The list of servers: in the first of these settings that is there, or in the only setting, or
    /// else in the lines that are no settings.
    pub fn list(&self, names: &[&str], notes: &mut Vec<String>) -> Result<Vec<Line<'a>>, Fault> {
        let is_an_option = |setting: &Setting<'_>| {
            setting.name.starts_with("memcache") && setting.name.contains('.')
        };
        let is_a_list = |name: &str| {
            ["serv", "dsn", "url"].iter().any(|part| name.to_ascii_lowercase().contains(part))
        };
        let named = names
            .iter()
            .find_map(|name| self.get(name).filter(|setting| !setting.value.is_empty()));
        let list = match (named, &self.all[..]) {
            (Some(setting), _) => setting,
            (None, &[only]) if self.others.is_empty() && is_a_list(only.name) => only,
            (None, all) if all.iter().all(is_an_option) && !self.others.is_empty() => {
                return Ok(self.others.clone());
            }
            _ => {
                return Err(Fault::new(
                    "none of these settings is known as the list of servers; give the list alone",
                ));
            }
        };
        if list.is_cut {
            notes.push(format!(
                "On line {}, the ; starts a comment, so PHP never sees what follows it.",
                list.line
            ));
        }
        if self.all.iter().any(|other| other.name == list.name && other.value != list.value) {
            notes.push(format!(
                "The list is set more than once, and line {} is the one that counts.",
                list.line
            ));
        }
        Ok(vec![(list.line, list.value)])
    }
}

impl<'a> Setting<'a> {
    fn parse(line: usize, text: &'a str) -> Option<Self> {
        const LEADS: [&str; 8] = [
            "php_value",
            "php_flag",
            "php_admin_value",
            "php_admin_flag",
            "SetEnv",
            "ENV",
            "export",
            "env",
        ];
        let (lead, rest) = text.split_at(text.find([' ', '\t', '[']).unwrap_or(text.len()));
        let has_lead = LEADS.iter().any(|known| known.eq_ignore_ascii_case(lead));
        let (name, value, is_ini) = match rest.strip_prefix('[') {
            _ if !has_lead => text
                .split_once('=')
                .map(|(name, value)| (name.trim(), value, name.contains('.')))?,
            Some(inside) => inside
                .split_once(']')
                .and_then(|(name, rest)| Some((name, rest.split_once('=')?.1, true)))?,
            None => rest
                .trim_start()
                .split_once([' ', '\t', '='])
                .map(|(name, value)| (name, value.trim_start_matches([' ', '=']), false))?,
        };
        let (value, is_cut) = match (value.trim().split_at_checked(1), value.split_once(';')) {
            (Some((quote @ ("\"" | "'"), rest)), _) => (rest.split(quote).next()?, false),
            (_, Some((value, comment))) if is_ini => {
                (value.trim(), !value.ends_with(' ') && comment.contains(':'))
            }
            _ => (value.split(" ;").next()?.split(" #").next()?.trim(), false),
        };
        let is_locked = lead.to_ascii_lowercase().starts_with("php_admin_");
        let is_name = name.chars().all(|c| c.is_ascii_alphanumeric() || "._".contains(c));
        is_name.then_some(Self { line, name, value, is_locked, is_cut })
    }
}

/// The lines without their comments, in the styles of shells, PHP, Python and JavaScript.
pub fn uncommented<'a>(lines: &[Line<'a>]) -> Vec<Line<'a>> {
    let (mut pieces, mut is_in_comment) = (Vec::new(), false);
    for &(line, mut rest) in lines {
        while let Some(code) =
            if is_in_comment { rest.split_once("*/").map(|(_, code)| code) } else { Some(rest) }
        {
            let mut quote = None;
            let opens_comment = |&(at, character): &(usize, char)| {
                if matches!(character, '"' | '\'') && quote.is_none_or(|open| open == character) {
                    quote = quote.xor(Some(character));
                }
                let is_apart = code[..at]
                    .chars()
                    .next_back()
                    .is_none_or(|before| before.is_whitespace() || ",;\"'([)]".contains(before));
                quote.is_none()
                    && is_apart
                    && ["#", "//", "/*"].iter().any(|mark| code[at..].starts_with(mark))
            };
            let (code, comment) = code
                .split_at(code.char_indices().find(opens_comment).map_or(code.len(), |(at, _)| at));
            pieces.push((line, code.trim()));
            is_in_comment = comment.starts_with("/*");
            let Some(inside) = comment.strip_prefix("/*") else { break };
            rest = inside;
        }
    }
    pieces
}
