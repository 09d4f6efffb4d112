//! The access logs of Apache and nginx, common or combined, and HAProxy's HTTP log.

use std::borrow::Cow;
use std::net::IpAddr;

use super::part::Part;
use super::record::Record;

pub struct Access<'a> {
    /// The fields before the time.
    lead: &'a [u8],
    request: &'a [u8],
    pub is_haproxy: bool,
}

fn find(text: &[u8], part: &[u8]) -> Option<usize> {
    text.windows(part.len()).position(|window| window == part)
}

impl<'a> Access<'a> {
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        Self::common(line).or_else(|| Self::haproxy(line))
    }

    /// `client:port [time] frontend backend/server 0/0/0/1/1 status … "request"`, perhaps after syslog's prefix.
    fn haproxy(line: &'a [u8]) -> Option<Self> {
        let (lead, rest) = line.split_at(find(line, b" [")?);
        let timers = rest[find(rest, b"] ")? + 2..].split(|&byte| byte == b' ').nth(2)?;
        let has_timers = timers.iter().filter(|&&byte| byte == b'/').count() == 4
            && timers.iter().all(|byte| byte.is_ascii_digit() || b"/+-".contains(byte));
        // It writes a quotation mark in a request as #22, and cuts a long line short.
        let request = rest[find(rest, b" \"")? + 2..].split(|&byte| byte == b'"').next()?;
        let client = lead.rsplit(|&byte| byte == b' ').next()?;
        let lead = &client[..client.iter().rposition(|&byte| byte == b':')?];
        has_timers.then_some(Self { lead, request, is_haproxy: true })
    }

    /// `client identity user [time] "request" status`, perhaps after a virtual host.
    fn common(line: &'a [u8]) -> Option<Self> {
        let (lead, rest) = line.split_at(find(line, b" [")?);
        let rest = &rest[find(rest, b"] \"")? + 3..];
        let mut is_escaped = false;
        let end = rest.iter().position(|&byte| {
            let is_end = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            is_end
        })?;
        let has_status = matches!(rest[end + 1..], [b' ', b'0'..=b'9' | b'-', ..]);
        has_status.then_some(Self { lead, request: &rest[..end], is_haproxy: false })
    }

    pub fn record(&self, part: &Part) -> Option<Record<'a>> {
        match part {
            Part::Client => Some(Record::Key(self.client()?.into(), 1)),
            _ => Some(part.in_target(self.target()?, 1)),
        }
    }

    fn client(&self) -> Option<&'a [u8]> {
        let is_ip =
            |field: &&[u8]| str::from_utf8(field).is_ok_and(|text| text.parse::<IpAddr>().is_ok());
        self.lead.split(|&byte| byte == b' ').find(is_ip)
    }

    /// `None` if what the client sent was no request.
    fn target(&self) -> Option<Cow<'a, [u8]>> {
        let (method, rest) =
            self.request.split_at(self.request.iter().position(|&byte| byte == b' ')?);
        let protocol = rest.windows(6).rposition(|window| window == b" HTTP/");
        let target = rest[..protocol.unwrap_or(rest.len())].trim_ascii();
        let is_method = method.iter().all(|&byte| byte.is_ascii_uppercase() || byte == b'-');
        (is_method && !target.is_empty()).then(|| unescaped(target, self.is_haproxy))
    }
}

/// HAProxy writes `#NN`, and the others `\"`, `\\` and `\xNN`.
fn unescaped(mut text: &[u8], is_haproxy: bool) -> Cow<'_, [u8]> {
    if !text.contains(if is_haproxy { &b'#' } else { &b'\\' }) {
        return text.into();
    }
    let hex = |digits: [u8; 2]| u8::from_str_radix(str::from_utf8(&digits).ok()?, 16).ok();
    let mut bytes = Vec::new();
    while let [first, ..] = *text {
        let (byte, length) = match *text {
            [b'#', high, low, ..] if is_haproxy => {
                hex([high, low]).map_or((first, 1), |byte| (byte, 3))
            }
            _ if is_haproxy => (first, 1),
            [b'\\', b'x', high, low, ..] => hex([high, low]).map_or((first, 1), |byte| (byte, 4)),
            [b'\\', byte @ (b'"' | b'\\'), ..] => (byte, 2),
            _ => (first, 1),
        };
        bytes.push(byte);
        text = &text[length..];
    }
    bytes.into()
}
