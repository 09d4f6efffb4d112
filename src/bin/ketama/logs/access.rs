//! The common and the combined access log of Apache and nginx.

use std::borrow::Cow;
use std::net::IpAddr;

pub struct Access<'a> {
    /// The fields before the time.
    lead: &'a [u8],
    request: &'a [u8],
}

impl<'a> Access<'a> {
    /// `client identity user [time] "request" status`, perhaps after a virtual host.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        let find =
            |text: &[u8], part: &[u8]| text.windows(part.len()).position(|window| window == part);
        let (lead, rest) = line.split_at(find(line, b" [")?);
        let rest = &rest[find(rest, b"] \"")? + 3..];
        let mut is_escaped = false;
        let end = rest.iter().position(|&byte| {
            let is_end = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            is_end
        })?;
        let has_status = matches!(rest[end + 1..], [b' ', b'0'..=b'9' | b'-', ..]);
        has_status.then_some(Self { lead, request: &rest[..end] })
    }

    pub fn client(&self) -> Option<&'a [u8]> {
        let is_ip =
            |field: &&[u8]| str::from_utf8(field).is_ok_and(|text| text.parse::<IpAddr>().is_ok());
        self.lead.split(|&byte| byte == b' ').find(is_ip)
    }

    /// `None` if what the client sent was no request.
    pub fn target(&self) -> Option<Cow<'a, [u8]>> {
        let (method, rest) =
            self.request.split_at(self.request.iter().position(|&byte| byte == b' ')?);
        let protocol = rest.windows(6).rposition(|window| window == b" HTTP/");
        let target = rest[..protocol.unwrap_or(rest.len())].trim_ascii();
        let is_method = method.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'-');
        (is_method && !target.is_empty()).then(|| unescaped(target))
    }
}

/// The servers write `\"`, `\\` and `\xNN`.
fn unescaped(mut text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'\\') {
        return text.into();
    }
    let hex = |digits: [u8; 2]| u8::from_str_radix(str::from_utf8(&digits).ok()?, 16).ok();
    let mut bytes = Vec::new();
    while let [first, ..] = *text {
        let (byte, length) = match *text {
            [b'\\', b'x', high, low, ..] => hex([high, low]).map_or((first, 1), |byte| (byte, 4)),
            [b'\\', byte @ (b'"' | b'\\'), ..] => (byte, 2),
            _ => (first, 1),
        };
        bytes.push(byte);
        text = &text[length..];
    }
    bytes.into()
}
