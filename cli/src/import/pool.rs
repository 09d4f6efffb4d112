//! What every format gives: pools, or why not.

use std::path::{Path, PathBuf};

use ketama::Server;

/// For a configuration with all that it includes.
pub const MAX_MIB: usize = 16;
pub const MAX_NESTING: usize = 32;

pub struct Pool {
    /// With its options. A last one, `log_key=`, is for a note that earlier releases pass over.
    pub dialect: String,
    pub servers: Vec<Server>,
    /// What the user should know of how far the result holds.
    pub notes: Vec<String>,
    pub is_memcached: bool,
    pub sessions: Option<Sessions>,
}

/// How one of PHP's session handlers keeps its items.
pub struct Sessions {
    pub key_prefix: String,
    pub copies: usize,
}

/// By name. One pool that cannot be followed does not spoil the others.
pub type Pools = Vec<(String, Result<Pool, Fault>)>;

#[derive(Clone)]
pub struct Fault {
    cause: String,
    pub line: Option<usize>,
    /// If it is not the file that the user named.
    pub included: Option<PathBuf>,
}

impl Fault {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), line: None, included: None }
    }

    pub fn at(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::new(cause) }
    }

    /// `setting` is named only if it looks like a keyword.
    pub fn cannot_follow(line: usize, setting: &str, why: &str) -> Self {
        let is_keyword = setting.len() <= 40
            && setting.chars().all(|c| c.is_ascii_lowercase() || " _-.3".contains(c));
        let setting = if is_keyword { format!("`{setting}`") } else { "this setting".to_owned() };
        Self::at(line, format!("cannot follow {setting}: {why}"))
    }

    pub fn in_file(&self, path: &Path) -> String {
        let line = self.line.map(|line| format!("line {line} in ")).unwrap_or_default();
        format!("{} ({line}{})", self.cause, self.included.as_deref().unwrap_or(path).display())
    }
}

/// Only digits: no sign, as the programs have it.
pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok()).flatten()
}

/// The `log_key=` for a query's parameter, or `none` if a server file cannot hold its name.
pub fn parameter(kind: &str, name: &str) -> String {
    let is_held = name.bytes().all(|byte| byte.is_ascii_graphic());
    if is_held { format!("{kind}:{name}") } else { "none".into() }
}
