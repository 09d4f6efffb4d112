//! The directive's `log_key=`: which part of a logged request a proxy hashed. It moves no key.

const LONGEST: usize = 63;

/// Its text, held in place so that a dialect can be copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LogKey([u8; LONGEST], u8);

impl LogKey {
    pub fn parse(text: &str) -> Option<Self> {
        let is_name = |name: &str| {
            !name.is_empty()
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._[]".contains(&b))
        };
        let is_known = match text.split_once(':') {
            Some((kind, name)) => matches!(kind, "param" | "arg") && is_name(name),
            None => matches!(text, "path" | "target" | "none"),
        };
        let mut bytes = [0; LONGEST];
        bytes.get_mut(..text.len())?.copy_from_slice(text.as_bytes());
        is_known.then_some(Self(bytes, text.len() as u8))
    }

    pub fn text(&self) -> String {
        self.0[..self.1.into()].iter().copied().map(char::from).collect()
    }
}
