//! Named values, as in an ini or properties file, a php-fpm pool, Apache's configuration, an
//! environment file, a Dockerfile or a Compose file.

use super::super::endpoint::Endpoint;
use super::super::pool::Fault;

/// What may stand between two pieces of a list.
const JOINERS: [char; 7] = [' ', '\t', ',', '+', '.', '"', '\''];
const IN_PIECES: &str = "the list seems to go on here, in another piece; write it as one value";

/// A line's number, and its text or a part of it.
pub type Line<'a> = (usize, &'a str);

#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub line: usize,
    name: &'a str,
    pub value: &'a str,
    /// Set with `php_admin_…`, which no other form overrides.
    is_locked: bool,
    rest: Rest,
}

/// What follows a value on its line.
#[derive(Clone, Copy, PartialEq)]
enum Rest {
    NoServers,
    /// A comment that looks like more servers, which PHP does not read.
    ServersThatPhpDrops,
    /// A comment that looks like more servers, which the client may or may not read.
    MayBeServers,
    /// More text is joined to a value in quotation marks.
    Joined,
}

/// Whether a semicolon in an ini value starts a comment depends on who reads it.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    Php,
    Other,
}

pub struct Settings<'a> {
    all: Vec<Setting<'a>>,
    /// The lines that are neither settings nor comments.
    others: Vec<Line<'a>>,
    /// Of every line.
    indents: Vec<usize>,
}

impl<'a> Settings<'a> {
    pub fn read(text: &'a str, reader: Reader) -> Self {
        let indents = text.lines().map(|line| line.len() - line.trim_start().len()).collect();
        let mut settings = Self { all: Vec::new(), others: Vec::new(), indents };
        for (line, text) in (1..).zip(text.lines().map(str::trim)) {
            match (Setting::parse(line, text, reader), settings.all.last_mut()) {
                _ if text.is_empty() || text.starts_with(['#', ';']) => {}
                // Kubernetes gives a variable's name and its value a line each.
                (Some(setting), Some(last)) if (last.name, setting.name) == ("name", "value") => {
                    *last = Setting { name: last.value, ..setting };
                }
                (Some(setting), _) => settings.all.push(setting),
                (None, _) => settings.others.push((line, text)),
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

    /// The one setting whose name or value says that it lists a cache's servers.
    fn plain_list(&self) -> Option<Setting<'a>> {
        let mut lists = self.all.iter().filter(|setting| setting.is_for_a_cache());
        let first = lists.next()?;
        lists.all(|other| other.value == first.value).then_some(*first)
    }

    /// Whether that setting has its servers in one string, as in a Compose file. The text around it
    /// is then no literal list, even if it is valid YAML.
    pub fn has_list_in_a_string(&self) -> bool {
        self.plain_list().is_some_and(|list| starts_with_address(list.value))
    }

    /// The list of servers: in the first of these settings that is there, or in the only setting that
    /// may be one, or else in the lines that are no settings.
    pub fn list(&self, names: &[&str], notes: &mut Vec<String>) -> Result<Vec<Line<'a>>, Fault> {
        let is_an_option = |setting: &Setting<'_>| {
            setting.name.starts_with("memcache") && setting.name.contains('.')
        };
        let named = names
            .iter()
            .find_map(|name| self.get(name).filter(|setting| !setting.value.is_empty()));
        let list = match (named.or(self.plain_list()), &self.all[..]) {
            (Some(setting), _) => setting,
            (None, &[only]) if self.others.is_empty() && only.may_be_a_list() => only,
            (None, all) if all.iter().all(is_an_option) && !self.others.is_empty() => {
                return Ok(self.others.clone());
            }
            _ => {
                return Err(Fault::new(
                    "it is not clear which of these settings is the list of servers; give the list alone",
                ));
            }
        };
        match list.rest {
            Rest::NoServers => {}
            Rest::ServersThatPhpDrops => notes.push(format!(
                "On line {}, the ; starts a comment, so PHP never sees what follows it.",
                list.line
            )),
            Rest::Joined => return Err(Fault::at(list.line, IN_PIECES)),
            Rest::MayBeServers => {
                return Err(Fault::at(
                    list.line,
                    "what follows \" ;\" may be a comment or more servers; delete it, or the blank before the semicolon",
                ));
            }
        }
        if self.all.iter().any(|other| other.name == list.name && other.value != list.value) {
            notes.push(format!(
                "The list is set more than once, and line {} is the one that counts.",
                list.line
            ));
        }
        self.refuse_port_apart(list)?;
        self.with_continuation(list)
    }

    fn refuse_port_apart(&self, list: Setting<'a>) -> Result<(), Fault> {
        let is_another_port = |setting: &&Setting<'_>| {
            let name = setting.name.to_ascii_lowercase();
            name.contains("memcache") && name.ends_with("port") && setting.value != "11211"
        };
        match self.all.iter().find(is_another_port).filter(|_| !list.value.contains(':')) {
            Some(port) => Err(Fault::at(
                port.line,
                "the port is a setting of its own; write it after each host, as host:port",
            )),
            None => Ok(()),
        }
    }

    /// A long list goes on in the lines between its setting and the next.
    fn with_continuation(&self, list: Setting<'a>) -> Result<Vec<Line<'a>>, Fault> {
        let later_settings = self.all.iter().map(|setting| setting.line);
        let end = later_settings.filter(|&line| line > list.line).min().unwrap_or(usize::MAX);
        let mut below =
            self.others.iter().filter(|(line, _)| (list.line..end).contains(line)).peekable();
        let mut lines = vec![(list.line, list.value)];
        while let Some(&(line, text)) = below.next_if(|&&(line, text)| {
            let is_indented = self.indents[line - 1] > self.indents[list.line - 1];
            let is_announced = lines[lines.len() - 1].1.ends_with([',', '\\']);
            is_indented || is_announced || starts_with_address(text)
        }) {
            lines.push((line, text.trim_end_matches(['"', '\''])));
        }
        let has_servers =
            |(_, text): &&Line<'_>| starts_with_address(text.trim_start_matches(JOINERS));
        let adds_to_list = |(_, text): &&Line<'_>| {
            text.split_once("+=").is_some_and(|(name, _)| name.trim_end().ends_with(list.name))
        };
        if let Some(&(line, _)) = below.find(has_servers).or(self.others.iter().find(adds_to_list))
        {
            return Err(Fault::at(line, IN_PIECES));
        }
        Ok(lines.into_iter().map(|(line, text)| (line, text.trim_end_matches('\\'))).collect())
    }

    /// The first setting whose name ends so, in any of the spellings that Spring takes.
    pub fn ending_with(&self, end: &str) -> Option<Setting<'a>> {
        let plain = |name: &str| name.replace(['-', '_'], "").to_ascii_lowercase();
        self.all.iter().find(|setting| plain(setting.name).ends_with(end)).copied()
    }
}

/// Whether the first word is a URL, a socket or a host with a port.
fn starts_with_address(text: &str) -> bool {
    let word = text.trim_start().split([' ', '\t', ',', ';', '"', '\'']).next().unwrap_or_default();
    let is_url = word.contains("://") && !word.contains(['[', '(']);
    let without_weight = word.rsplit_once(':').map_or(word, |(address, _)| address);
    let is_address = |text| Endpoint::parse(text).is_some_and(|endpoint| !endpoint.lacks_port());
    is_url || is_address(word) || is_address(without_weight)
}

impl<'a> Setting<'a> {
    fn parse(line: usize, text: &'a str, reader: Reader) -> Option<Self> {
        const LEADS: &str =
            "php_value php_flag php_admin_value php_admin_flag SetEnv ENV export env";
        let text = text.strip_prefix("- ").map_or(text, unquoted);
        let (lead, rest) = text.split_at(text.find([' ', '\t', '[']).unwrap_or(text.len()));
        let has_lead = LEADS.split(' ').any(|known| known.eq_ignore_ascii_case(lead));
        let (name, value, is_php_ini) = if !has_lead {
            let (name, value) = name_and_value(text)?;
            let is_php_setting = name.ends_with("save_path") || name.contains(".sess_");
            (name, value, is_php_setting || (reader == Reader::Php && name.contains('.')))
        } else if let Some(inside) = rest.strip_prefix('[') {
            let (name, rest) = inside.split_once(']')?;
            (name, rest.split_once('=')?.1, true)
        } else {
            let (name, value) = rest.trim_start().split_once([' ', '\t', '='])?;
            (name, value.trim_start_matches([' ', '=']), false)
        };
        let (value, rest) = without_comment(value.trim(), is_php_ini)?;
        let is_locked = lead.to_ascii_lowercase().starts_with("php_admin_");
        is_name(name).then_some(Self { line, name, value, is_locked, rest })
    }

    fn may_be_a_list(&self) -> bool {
        let name = self.name.to_ascii_lowercase();
        ["serv", "dsn", "url", "location", "addresses", "hosts"]
            .iter()
            .any(|part| name.contains(part))
    }

    fn is_for_a_cache(&self) -> bool {
        let name = self.name.to_ascii_lowercase();
        let is_named =
            name.contains("cache") || ["servers", "location", "session.url"].contains(&&*name);
        let has_scheme = self.value.starts_with("memcache") && self.value.contains("://");
        // The other settings, such as `memcached.sess_server_failure_limit`, hold a number.
        let is_number = self.value.parse::<u64>().is_ok();
        self.may_be_a_list()
            && (is_named || has_scheme)
            && !is_number
            && !self.value.starts_with("redis")
    }
}

fn is_name(text: &str) -> bool {
    !text.starts_with('-') && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

/// Of `NAME=value`, or of YAML's `NAME: value`.
fn name_and_value(text: &str) -> Option<(&str, &str)> {
    let as_yaml = text.split_once(": ").or(text.strip_suffix(':').map(|name| (name, "")));
    match as_yaml.filter(|(name, _)| is_name(name)) {
        // The value is on the lines below.
        Some((name, value)) if value.trim_start().starts_with(['>', '|']) => Some((name, "")),
        Some(setting) => Some(setting),
        None => text.split_once('=').map(|(name, value)| (name.trim(), value)),
    }
}

fn unquoted(text: &str) -> &str {
    let inside = |mark| text.trim().strip_prefix(mark)?.strip_suffix(mark);
    inside('"').or(inside('\'')).unwrap_or(text.trim())
}

fn without_comment(value: &str, is_php_ini: bool) -> Option<(&str, Rest)> {
    if let Some((quote @ ("\"" | "'"), rest)) = value.split_at_checked(1) {
        let (value, after) = rest.split_once(quote).unwrap_or((rest, ""));
        let more = after.trim_start_matches(JOINERS);
        let is_comment =
            more.is_empty() || more.starts_with(['#', ';', '\\']) || more.starts_with("//");
        // A Dockerfile may set another variable on the same line.
        let is_joined = !is_comment && !more.split(' ').next()?.contains('=');
        return Some((value, if is_joined { Rest::Joined } else { Rest::NoServers }));
    }
    if is_php_ini && let Some((value, comment)) = value.split_once(';') {
        let drops_servers = !value.ends_with(' ') && comment.contains(':');
        let comment = if drops_servers { Rest::ServersThatPhpDrops } else { Rest::NoServers };
        return Some((value.trim(), comment));
    }
    let value = value.split(" #").next()?;
    Some(match value.split_once(" ;") {
        Some((value, rest)) if starts_with_address(rest) => (value.trim(), Rest::MayBeServers),
        Some((value, _)) => (value.trim(), Rest::NoServers),
        None => (value.trim(), Rest::NoServers),
    })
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
