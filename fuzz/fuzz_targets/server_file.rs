//! Any bytes give a clean error or a sound ring, which pinning and adopting leave as it is and
//! planning makes exact.

#![no_main]

use ketama::{ErrorKind, Ring, ServerFile};

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    if asks_for_a_huge_ring(text) {
        return;
    }
    match Ring::parse(text) {
        Ok(ring) => {
            check_ring(&ring, text);
            let file = ServerFile::new("fuzz", text);
            check_pin(&file);
            check_plan(&file, &ring, text);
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
    (has(b"stable") && longest_number > 3)
        || ((has(b"nginx") || has(b"xmemc") || has(b"pecl")) && longest_number > 2)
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

fn check_pin(file: &ServerFile) {
    let _ = (file.mending(), file.original_reading());
    match file.pin() {
        Ok(pinned) => {
            assert!(Ring::parse(pinned.text).unwrap().points().eq(file.ring().unwrap().points()))
        }
        Err(error) => assert!(matches!(error.kind(), ErrorKind::CannotPin(_)), "{error}"),
    }
}

/// The second half of the text serves as the target list.
fn check_plan(file: &ServerFile, ring: &Ring, text: &[u8]) {
    let target = ServerFile::new("target", &text[text.len() / 2..]);
    for (target, max_move) in [(None, 0.0), (Some(&target), 0.1), (Some(&target), 1.0), (None, 1.0)]
    {
        let plan = match file.plan(target, max_move) {
            Ok(plan) => plan,
            Err(error) => {
                let is_unwritable = matches!(
                    error.kind(),
                    ErrorKind::BadAddress { .. } | ErrorKind::BadWeight { .. }
                );
                assert!(target.is_some() || is_unwritable, "{error}");
                continue;
            }
        };
        let planned = Ring::parse(&plan.text).expect("a plan loads");
        assert!(
            planned.warnings().iter().all(|warning| !warning.to_string().contains("ketama plan"))
        );
        assert!(plan.moved <= max_move && plan.moved == ring.diff(&planned).moved());
        if max_move == 1.0 {
            assert!(
                planned
                    .shares()
                    .iter()
                    .all(|share| (share.actual - share.fair).abs() <= 1.0 / 16384.0)
            );
            let again = ServerFile::new("again", &*plan.text)
                .plan(None, 1.0)
                .expect("a plan can be planned");
            assert!(again.text == plan.text);
        }
    }
}
