//! Any text, with any columns picked, gets a layout or an error, and so does each of its lines.

#![no_main]
#![allow(dead_code)]

#[path = "../../src/bin/ketama/logs/access.rs"]
mod access;
#[path = "../../src/bin/ketama/logs/columns.rs"]
mod columns;
#[path = "../../src/bin/ketama/logs/detect.rs"]
mod detect;
#[path = "../../src/bin/ketama/logs/layout.rs"]
mod layout;
#[path = "../../src/bin/ketama/logs/memcached.rs"]
mod memcached;
#[path = "../../src/bin/ketama/logs/record.rs"]
mod record;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let lines: Vec<&[u8]> =
        bytes.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty()).collect();
    for (key, count) in [(None, None), (Some(0), None), (Some(2), Some(1)), (None, Some(1))] {
        let hints = detect::Hints { key, count, keys_are_ips: bytes.len().is_multiple_of(2) };
        let Ok((layout, _)) = detect::detect(&lines, hints) else { continue };
        for line in &lines {
            if let Ok(record::Record::Key(key, _)) = layout.read(line) {
                assert!(key.len() <= line.len());
            }
        }
    }
});
