//! Any bytes give a clean error or a sound ring, and pinning that ring moves no key.

#![no_main]

use ketama::{Ring, ServerFile};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    if asks_for_a_huge_ring(text) {
        return;
    }
    match Ring::parse(text) {
        Ok(ring) => {
            check_ring(&ring, text);
            check_pin(text);
        }
        Err(error) => check_message(&error.to_string()),
    }
});

/// Where weights are absolute, a long number is valid but would use up the run.
fn asks_for_a_huge_ring(text: &[u8]) -> bool {
    let text: Vec<u8> =
        text.iter().filter(|&&byte| byte != 0).map(u8::to_ascii_lowercase).collect();
    let has = |word: &[u8]| text.windows(word.len()).any(|window| window == word);
    let longest_number =
        text.split(|byte| !byte.is_ascii_digit()).map(<[u8]>::len).max().unwrap_or(0);
    (has(b"stable") && longest_number > 3) || (has(b"nginx") && longest_number > 2)
}

fn check_message(message: &str) {
    assert!(!message.contains(|character: char| character == '%' || character.is_control()));
}

fn check_ring(ring: &Ring, key: &[u8]) {
    ring.warnings().iter().for_each(|warning| check_message(&warning.to_string()));
    assert!(ring.points().map(|point| point.position).is_sorted());
    assert_eq!(ring.shares().iter().map(|share| share.actual).sum::<f64>(), 1.0);
    assert_eq!(ring.replicas(key).next(), Some(ring.lookup(key)));
    assert_eq!(ring.lookup_many(&[key; 5]), [ring.lookup(key); 5]);
}

fn check_pin(text: &[u8]) {
    let path = std::env::temp_dir().join(format!("ketama-fuzz-{}", std::process::id()));
    std::fs::write(&path, text).expect("the temporary directory is writable");
    let file = ServerFile::open(&path).expect("it was just written");
    std::fs::remove_file(&path).expect("it was just written");
    let _ = (file.mending(), file.original_reading());
    match file.pin() {
        Ok(pinned) => assert_eq!(pinned.moved, 0.0),
        Err(error) => assert!(matches!(error.kind(), ketama::ErrorKind::CannotPin(_)), "{error}"),
    }
}
