//! Whatever a server sends `ketama warm` is a reply, a line, or incomplete.

#![no_main]

use ketama_warm::wire;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((_, length)) = wire::reply::parse(bytes) {
        assert!((1..=bytes.len()).contains(&length));
        // What follows a reply must not change where it ends.
        assert_eq!(wire::reply::parse(&bytes[..length]).map(|reply| reply.1), Some(length));
    }
    for line in bytes.split(|&byte| byte == b'\n') {
        wire::log_line(line);
        assert!(wire::listed(line).is_none_or(|item| item.key.len() <= line.len()));
    }
});
