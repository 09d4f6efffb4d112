//! The part of a request that a proxy hashes, from the request as it was logged.

use std::borrow::Cow;

use ketama::Ring;
use percent_encoding::percent_decode;

use super::record::Record;

#[derive(Clone, Default, PartialEq)]
pub enum Part {
    /// As nginx's `$request_uri`, which has no scheme and no host.
    #[default]
    WithoutHost,
    /// Whole, also for a ring whose key rule cuts it.
    Target,
    /// As nginx's `$uri`: decoded, and without `//`, `.` and `..`.
    Path,
    /// A value in the query. nginx takes its name in any case, and HAProxy does not.
    Parameter {
        name: String,
        is_nginx: bool,
    },
    Client,
    /// Something that a request line does not hold, such as a header.
    Unlogged,
}

impl Part {
    pub fn of(ring: &Ring) -> Self {
        match (ring.log_key(), ring.dialect().option("key").as_deref()) {
            (Some("path"), _) => Self::Path,
            (Some("target"), _) => Self::Target,
            (Some(other), _) => other.split_once(':').map_or(Self::Unlogged, |(kind, name)| {
                Self::Parameter { name: name.into(), is_nginx: kind == "arg" }
            }),
            (None, Some("ip" | "ip,text")) => Self::Client,
            (None, Some("integer")) => Self::Unlogged,
            (None, Some(_)) => Self::Target,
            (None, None) => Self::WithoutHost,
        }
    }

    pub fn in_target<'a>(&self, target: Cow<'a, [u8]>, count: u64) -> Record<'a> {
        let key = match self {
            Self::WithoutHost => Ok(without_host(target)),
            Self::Path => normalised(&without_host(target)).map(Cow::from),
            Self::Parameter { name, is_nginx } => {
                let value = parameter(&target, name, *is_nginx);
                value
                    .map(|value| value.to_vec().into())
                    .ok_or("without the parameter, which the proxy serves in turn")
            }
            Self::Target | Self::Client | Self::Unlogged => Ok(target),
        };
        key.map_or_else(Record::LeftOut, |key| Record::Key(key, count))
    }

    /// Whether a key that was taken as it stands seems to be a whole request target.
    pub fn would_change(&self, key: &[u8]) -> bool {
        matches!(self, Self::Path | Self::Parameter { .. })
            && key.starts_with(b"/")
            && match (self.in_target(key.into(), 1), self) {
                (Record::Key(part, _), Self::Path) => {
                    key.split(|&byte| byte == b'?').next() != Some(&part)
                }
                (record, _) => matches!(record, Record::Key(..)),
            }
    }
}

fn without_host(target: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    let scheme = target.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
    let Some(rest) = target[scheme..].strip_prefix(b"://") else { return target };
    let path = &rest[rest.iter().position(|byte| b"/?".contains(byte)).unwrap_or(rest.len())..];
    [if path.starts_with(b"/") { &b""[..] } else { b"/" }, path].concat().into()
}

fn normalised(target: &[u8]) -> Result<Vec<u8>, &'static str> {
    const REFUSED: &str = "whose path nginx refuses";
    let path = target.split(|byte| b"?#".contains(byte)).next().unwrap_or_default();
    let is_escape = |rest: &[u8]| rest.len() >= 2 && rest[..2].iter().all(u8::is_ascii_hexdigit);
    let decoded: Cow<'_, [u8]> = percent_decode(path).into();
    if !path.starts_with(b"/")
        || !path.split(|&byte| byte == b'%').skip(1).all(is_escape)
        || decoded.contains(&0)
    {
        return Err(REFUSED);
    } else if decoded.contains(&b'?') {
        return Err("whose path holds %3F, at which the ring's key rule would cut it");
    }
    let (mut names, mut is_directory) = (vec![&b""[..]], false);
    for name in decoded.split(|&byte| byte == b'/') {
        is_directory = matches!(name, b"" | b"." | b"..");
        match name {
            b".." if names.len() == 1 => return Err(REFUSED),
            b".." => drop(names.pop()),
            _ => names.extend((!is_directory).then_some(name)),
        }
    }
    names.extend(is_directory.then_some(&b""[..]));
    Ok(names.join(&b'/'))
}

/// Neither proxy decodes it. HAProxy hashes an empty value, and nginx does not.
fn parameter<'a>(target: &'a [u8], name: &str, is_nginx: bool) -> Option<&'a [u8]> {
    let target = target.split(|&byte| is_nginx && byte == b'#').next()?;
    let query = &target[target.iter().position(|&byte| byte == b'?')? + 1..];
    let value = query.split(|&byte| byte == b'&').find_map(|pair| {
        let (given, rest) = pair.split_at_checked(name.len())?;
        let is_it =
            given == name.as_bytes() || (is_nginx && given.eq_ignore_ascii_case(name.as_bytes()));
        rest.strip_prefix(b"=").filter(|_| is_it)
    });
    value.filter(|value| !value.is_empty() || !is_nginx)
}
