//! Any text, with any columns picked, gets a layout or an error, and so does each of its lines.

#![no_main]
#![allow(dead_code)]

#[path = "../../cli/src/logs/access.rs"]
mod access;
#[path = "../../cli/src/logs/columns.rs"]
mod columns;
#[path = "../../cli/src/logs/detect.rs"]
mod detect;
#[path = "../../cli/src/logs/doubt.rs"]
mod doubt;
#[path = "../../cli/src/field.rs"]
mod field;
#[path = "../../cli/src/logs/json.rs"]
mod json;
#[path = "../../cli/src/logs/layout.rs"]
mod layout;
#[path = "../../cli/src/logs/memcached.rs"]
mod memcached;
#[path = "../../cli/src/logs/part.rs"]
mod part;
#[path = "../../cli/src/logs/record.rs"]
mod record;
#[path = "../../cli/src/logs/w3c.rs"]
mod w3c;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let lines: Vec<&[u8]> =
        bytes.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty()).collect();
    for (key, count) in [("", ""), ("1", ""), ("3", "2"), ("", "2"), ("a.b", "n"), ("", "n")] {
        let [key, count] = [key, count].map(|field| field.parse::<field::Field>().ok());
        let option = ["", "key=uri", "key=ip", "log_key=path", "log_key=arg:a"][bytes.len() % 5];
        let option = option.replace("log_key", "\n# ketama-state: log_key");
        let ring = ketama::Ring::parse(format!("#ketama dialect=nginx {option}\na:1 1\n"));
        let part = &part::Part::of(&ring.unwrap());
        let hints = detect::Hints {
            key: key.as_ref(),
            count: count.as_ref(),
            part,
            ends_in_crlf: bytes.ends_with(b"\r\n"),
        };
        let Ok((layout, _)) = detect::detect(&lines, hints) else { continue };
        for line in &lines {
            if let Ok(record::Record::Key(key, _)) = layout.read(line) {
                // A number in JSON may be printed otherwise, and a W3C target may repeat a column.
                assert!(key.len() <= 2 * line.len() + 24);
            }
        }
    }
});
