//! The parts of an address.

/// The host, and the port if the address ends in a colon and digits.
pub fn split_port(address: &[u8]) -> (&[u8], Option<&[u8]>) {
    let digits = address.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    match address.split_at(address.len() - digits) {
        ([host @ .., b':'], port) if !port.is_empty() => (host, Some(port)),
        _ => (address, None),
    }
}

/// Splits `host:port:weight`, but not `host:port:tcp` or a bare IPv6 address.
pub fn split_colon_weight(text: &str) -> (&str, Option<&str>) {
    let split = || {
        let (address, weight) = text.rsplit_once(':')?;
        let (host, port) = address.rsplit_once(':')?;
        let is_host = !host.is_empty() && (!host.contains(':') || host.ends_with(']'));
        let is_port = !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit());
        let is_weight = weight.starts_with(|c: char| c.is_ascii_digit() || c == '-' || c == '+');
        (is_host && is_port && is_weight).then_some((address, Some(weight)))
    };
    split().unwrap_or((text, None))
}

pub fn without_brackets(host: &[u8]) -> &[u8] {
    if let [b'[', inside @ .., b']'] = host { inside } else { host }
}

pub fn is_unix_socket(address: &[u8]) -> bool {
    address.starts_with(b"/") && split_port(address).1.is_none()
}
