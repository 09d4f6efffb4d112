//! HAProxy's `balance` and `hash-type`, as the options of a directive.

use super::super::pool::{number, parameter};

/// The fetches and converters that give an address, and those that give a number.
const GIVING_AN_IP: &str = "src dst fc_src fc_dst bc_src bc_dst hdr_ip req.hdr_ip ipmask";
const GIVING_A_NUMBER: &str = "src_port dst_port fc_src_port fc_dst_port url_port hdr_val req.hdr_val cook_val \
    req.cook_val urlp_val url_param_val base32 int add sub mul div mod and or xor length crc32 crc32c djb2 sdbm wt6 \
    xxh3 xxh32 xxh64 hex2i be2dec";

/// What of a request is hashed.
#[derive(Clone, Default)]
pub enum Subject {
    /// With the scheme and the host, if the request has them.
    WholeTarget,
    PartOfTarget,
    Header(String),
    Source,
    #[default]
    Other,
}

impl Subject {
    fn of(how: &[&str]) -> Self {
        let sample = match how {
            ["uri", options @ ..] if options.contains(&"path-only") => return Self::PartOfTarget,
            ["hash", expression] => expression.split(',').next().unwrap_or_default(),
            _ => how.first().copied().unwrap_or_default(),
        };
        let (name, argument) = sample.split_once('(').unwrap_or((sample, ""));
        match name {
            "uri" | "url" => Self::WholeTarget,
            "url_param" | "urlp" | "path" | "pathq" | "query" | "base" => Self::PartOfTarget,
            "hdr" | "req.hdr" => Self::Header(argument.trim_end_matches(')').into()),
            "source" | "src" => Self::Source,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Default)]
pub struct Balance {
    pub subject: Subject,
    /// The value of `key=`.
    key: Option<String>,
    /// The value of `log_key=`.
    log_key: Option<String>,
    /// `balance source` has a hash of its own, whatever `hash-type` names.
    is_source: bool,
    pub needs_http: bool,
    pub note: Option<&'static str>,
}

#[derive(Clone)]
pub struct HashType {
    pub is_consistent: bool,
    function: &'static str,
    avalanches: bool,
}

impl Balance {
    pub fn parse(how: &[&str]) -> Result<Self, &'static str> {
        let keyed = |key: &str| Self { key: Some(key.to_owned()), ..Self::default() };
        let logged_as = |part: &str| Self { log_key: Some(part.to_owned()), ..Self::default() };
        let by_value = |note| Self { needs_http: true, note: Some(note), ..logged_as("none") };
        let balance = match how {
            ["source"] => Self { is_source: true, ..keyed("ip") },
            ["uri", options @ ..] => Self {
                needs_http: true,
                ..keyed(
                    &uri_rule(options).ok_or("`uri` takes whole, path-only, len N and depth N")?,
                )
            },
            [_, "use_domain_only"] => {
                return Err("`use_domain_only` hashes only part of the header");
            }
            ["url_param", name, ..] => Self {
                log_key: Some(parameter("param", name)),
                ..by_value("The key is the parameter's value, not the whole request target.")
            },
            [sample] if sample.starts_with("hdr(") => {
                by_value("The key is the header's first value.")
            }
            [sample] if sample.starts_with("rdp-cookie") => {
                Self { needs_http: false, ..by_value("The key is the cookie's value.") }
            }
            ["hash", "src"] => keyed("ip"),
            ["hash", "url"] => logged_as("target"),
            ["hash", "path"] => keyed("uri,path-only"),
            ["hash", "pathq"] => keyed("uri,whole,path-only"),
            ["hash", expression] => {
                let is_among =
                    |names: &str| names.split(' ').any(|name| name == last_step(expression));
                let key = [(GIVING_AN_IP, "ip"), (GIVING_A_NUMBER, "integer")]
                    .into_iter()
                    .find(|(names, _)| is_among(names));
                let note = match key {
                    Some(_) => "The key is the value of the expression, as text.",
                    None => {
                        "The key is the value of the expression. If that is an address or a number, add key=ip or key=integer to the directive."
                    }
                };
                Self {
                    key: key.map(|(_, key)| key.to_owned()),
                    note: Some(note),
                    ..logged_as("none")
                }
            }
            _ => {
                return Err(
                    "only source, uri, url_param, hdr, rdp-cookie and hash give a key one place",
                );
            }
        };
        Ok(Self { subject: Subject::of(how), ..balance })
    }
}

fn uri_rule(options: &[&str]) -> Option<String> {
    let (mut rule, mut options) = ("uri".to_owned(), options.iter());
    while let Some(&option) = options.next() {
        rule += &match option {
            "whole" | "path-only" => format!(",{option}"),
            "len" | "depth" => {
                format!(",{option}:{}", number::<u32>(options.next()?).filter(|&size| size > 0)?)
            }
            _ => return None,
        };
    }
    Some(rule)
}

/// The name of the last converter, or else of the fetch.
fn last_step(expression: &str) -> &str {
    let step = expression
        .strip_suffix(')')
        .and_then(|rest| rest.rsplit_once('('))
        .map_or(expression, |(start, _)| start);
    step.rsplit(',').next().unwrap_or(step)
}

impl Default for HashType {
    fn default() -> Self {
        Self { is_consistent: false, function: "sdbm", avalanches: false }
    }
}

impl HashType {
    pub fn parse(how: &[&str]) -> Result<Self, &'static str> {
        let unknown = "it is not map-based or consistent, then perhaps sdbm, djb2, wt6, crc32 or none, and avalanche";
        let (is_consistent, rest) = match how {
            [method @ ("consistent" | "map-based"), rest @ ..] => (*method == "consistent", rest),
            _ => return Err(unknown),
        };
        let (name, avalanches) = match *rest {
            [] => ("sdbm", is_consistent),
            [name] => (name, false),
            [name, "avalanche"] => (name, true),
            _ => return Err(unknown),
        };
        let name = if name == "crc32" { "crc32a" } else { name };
        let function = ["sdbm", "djb2", "wt6", "crc32a", "none"]
            .into_iter()
            .find(|&known| known == name)
            .ok_or(unknown)?;
        Ok(Self { is_consistent, function, avalanches })
    }

    pub fn options(&self, balance: &Balance) -> String {
        let hash = if balance.is_source { "source" } else { self.function };
        let key = balance.key.as_ref().map(|key| format!(" key={key}")).unwrap_or_default();
        let log_key =
            balance.log_key.as_ref().map(|part| format!(" log_key={part}")).unwrap_or_default();
        format!(
            "hash={hash} avalanche={}{key}{log_key}",
            if self.avalanches { "yes" } else { "no" }
        )
    }
}
