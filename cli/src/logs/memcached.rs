//! What memcached prints for `lru_crawler metadump`, `lru_crawler mgdump` and `watch`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use ketama_warm::wire::{LogLine, listed_key, log_line};

use super::record::Record;

/// What stands around the records: the server's status lines, and what telnet adds.
pub fn is_frame(line: &[u8]) -> bool {
    let starts: [&[u8]; 7] = [
        b"NOTSTARTED ",
        b"lru_crawler ",
        b"watch ",
        b"Trying ",
        b"Connected to ",
        b"Connection closed",
        b"Escape character ",
    ];
    matches!(line.trim_ascii(), b"OK" | b"END" | b"EN" | b"quit")
        || starts.iter().any(|start| line.starts_with(start))
}

pub fn is_refusal(line: &[u8]) -> bool {
    let starts: [&[u8]; 6] =
        [b"BUSY ", b"ERROR ", b"CLIENT_ERROR ", b"SERVER_ERROR ", b"BADCLASS ", b"WATCHER_"];
    line == b"ERROR" || starts.iter().any(|start| line.starts_with(start))
}

pub fn dumped(line: &[u8]) -> Option<Record<'_>> {
    let mut fields = line.trim_ascii_end().split(|&byte| byte == b' ');
    let key = match [(); 4].map(|()| fields.next()) {
        [Some(b"mg"), Some(key), None, _] => key.into(),
        [Some(b"mg"), Some(key), Some(b"b"), None] => BASE64.decode(key).ok()?.into(),
        _ => listed_key(line)?,
    };
    Some(Record::Key(key, 1))
}

pub fn watched(line: &[u8]) -> Option<Record<'_>> {
    Some(match log_line(line.trim_ascii_end())? {
        LogLine::Request { key, .. } => Record::Key(key, 1),
        LogLine::Skipped => {
            Record::LeftOut("where memcached says that it dropped lines, so the log is incomplete")
        }
        _ => Record::LeftOut("of events that are no request for a key"),
    })
}
