//! What memcached prints for `lru_crawler metadump`, `lru_crawler mgdump` and `watch`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use percent_encoding::percent_decode;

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

fn field<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    line.split(|&byte| byte == b' ').find_map(|field| field.strip_prefix(name))
}

pub fn dumped(line: &[u8]) -> Option<Record<'_>> {
    let mut fields = line.trim_ascii_end().split(|&byte| byte == b' ');
    let key = match [(); 4].map(|()| fields.next()) {
        [Some(b"mg"), Some(key), None, _] => key.into(),
        [Some(b"mg"), Some(key), Some(b"b"), None] => BASE64.decode(key).ok()?.into(),
        [Some(key), Some(expiry), ..] if expiry.starts_with(b"exp=") => {
            percent_decode(key.strip_prefix(b"key=")?).into()
        }
        _ => return None,
    };
    Some(Record::Key(key, 1))
}

pub fn watched(line: &[u8]) -> Option<Record<'_>> {
    if line.starts_with(b"skipped=") || line.starts_with(b"[skipped") {
        return Some(Record::LeftOut(
            "where memcached says that it dropped lines, so the log is incomplete",
        ));
    }
    Some(match field(line, b"type=").filter(|_| line.starts_with(b"ts="))? {
        b"item_get" | b"item_store" | b"deleted" => {
            Record::Key(percent_decode(field(line, b"key=")?).into(), 1)
        }
        _ => Record::LeftOut("of events that are no request for a key"),
    })
}
