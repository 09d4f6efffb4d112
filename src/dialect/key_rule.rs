//! What a proxy hashes in place of the text that its users have at hand.

use std::fmt;
use std::net::IpAddr;
use std::num::NonZeroU32;

/// Room for a key's other form.
pub type Scratch = [u8; 16];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyRule {
    /// An IP address is hashed as its 4 or 16 bytes.
    Ip,
    /// An IP address is hashed as it is written. This only says what the keys are, for those who read logs.
    IpText,
    /// A whole number is hashed as 8 big-endian bytes.
    Integer,
    Uri(UriCut),
}

/// How HAProxy's `balance uri` cuts a request target.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct UriCut {
    keeps_query: bool,
    drops_host: bool,
    length: Option<NonZeroU32>,
    depth: Option<NonZeroU32>,
}

impl KeyRule {
    /// The value of `key=`.
    pub fn parse(text: &str) -> Option<Self> {
        if text == "ip,text" {
            return Some(Self::IpText);
        }
        let mut parts = text.split(',');
        let mut rule = match parts.next()? {
            "ip" => Self::Ip,
            "integer" => Self::Integer,
            "uri" => Self::Uri(UriCut::default()),
            _ => return None,
        };
        for part in parts {
            let Self::Uri(cut) = &mut rule else { return None };
            match part.split_once(':').unwrap_or((part, "")) {
                ("whole", "") => cut.keeps_query = true,
                ("path-only", "") => cut.drops_host = true,
                ("len", number) => cut.length = Some(number.parse().ok()?),
                ("depth", number) => cut.depth = Some(number.parse().ok()?),
                _ => return None,
            }
        }
        Some(rule)
    }

    /// A key that is not an address or a number stays as it is, so that callers may pass the bytes.
    pub fn apply<'a>(self, key: &'a [u8], scratch: &'a mut Scratch) -> &'a [u8] {
        let mut keep = |bytes: &[u8]| {
            scratch[..bytes.len()].copy_from_slice(bytes);
            bytes.len()
        };
        let text = || str::from_utf8(key).unwrap_or_default();
        let length = match self {
            Self::Uri(cut) => return cut.apply(key),
            Self::IpText => None,
            Self::Integer => text().parse().ok().map(|number: i64| keep(&number.to_be_bytes())),
            Self::Ip => text().parse().ok().map(|ip| match ip {
                IpAddr::V4(ip) => keep(&ip.octets()),
                IpAddr::V6(ip) => keep(&ip.octets()),
            }),
        };
        length.map_or(key, |length| &scratch[..length])
    }
}

impl UriCut {
    pub fn apply(self, target: &[u8]) -> &[u8] {
        let target = if self.drops_host { without_host(target) } else { target };
        let longest = self.length.map_or(usize::MAX, |length| length.get() as usize);
        let mut slashes = 0;
        let is_kept = |&&byte: &&u8| {
            slashes += u64::from(byte == b'/');
            (byte != b'?' || self.keeps_query)
                && self.depth.is_none_or(|depth| slashes <= depth.get().into())
        };
        &target[..target.iter().take(longest).take_while(is_kept).count()]
    }
}

fn without_host(target: &[u8]) -> &[u8] {
    let mut slashes = (0..target.len()).filter(|&at| target[at] == b'/');
    match slashes.next() {
        Some(0) => target,
        Some(first) if target[first - 1..].starts_with(b"://") => {
            &target[slashes.nth(1).unwrap_or(target.len())..]
        }
        _ => &[],
    }
}

impl fmt::Display for KeyRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cut = match self {
            Self::Ip => return f.write_str("ip"),
            Self::IpText => return f.write_str("ip,text"),
            Self::Integer => return f.write_str("integer"),
            Self::Uri(cut) => cut,
        };
        f.write_str(if cut.keeps_query { "uri,whole" } else { "uri" })?;
        f.write_str(if cut.drops_host { ",path-only" } else { "" })?;
        cut.length.iter().try_for_each(|length| write!(f, ",len:{length}"))?;
        cut.depth.iter().try_for_each(|depth| write!(f, ",depth:{depth}"))
    }
}
