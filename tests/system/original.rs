//! Differential tests against the original libketama.so.1, whose path is in `KETAMA_ORIGINAL`.

use std::fs;
use std::path::Path;

use fastrand::Rng;
use ketama::{Ring, WarningKind};

use crate::common::installed::Program;
use crate::common::peers::original_path;
use crate::common::{self, announce, input, output, pool_text, random_pool, stdout, vector};

/// One binary, linked against the original, that runs on either library by `LD_LIBRARY_PATH`.
fn linked_to_original(source: &str) -> Program {
    let original = original_path().expect("KETAMA_ORIGINAL is not set");
    let program = Program::linked(source, &original);
    std::os::unix::fs::symlink(original, program.directory.path().join("libketama.so.1")).unwrap();
    program
}

/// The original's answers, then ours.
fn roll_in_both(program: &Program, files: &[Vec<u8>]) -> Vec<(String, String)> {
    let stream: Vec<u8> = files
        .iter()
        .flat_map(|file| [&(file.len() as u32).to_ne_bytes()[..], file].concat())
        .collect();
    let theirs = stdout(
        program.command().env("LD_LIBRARY_PATH", program.directory.path()).stdin(input(&stream)),
    );
    let ours = stdout(program.command().env("KETAMA_QUIET", "1").stdin(input(&stream)));
    assert_eq!((theirs.lines().count(), ours.lines().count()), (files.len(), files.len()));
    theirs.lines().zip(ours.lines()).map(|(theirs, ours)| (theirs.into(), ours.into())).collect()
}

#[test]
#[ignore = "needs KETAMA_ORIGINAL, in `make test-all`"]
fn a_million_keys() {
    let program = linked_to_original("c-tests/million_keys.c");
    let file = Path::new("pool");
    fs::copy(vector("libketama/weighted-117.servers"), program.directory.path().join(file))
        .unwrap();
    let theirs =
        output(program.command().arg(file).env("LD_LIBRARY_PATH", program.directory.path())).stdout;
    assert!(theirs.len() > 30_000_000 && theirs == output(program.command().arg(file)).stdout);
}

#[test]
#[ignore = "needs KETAMA_ORIGINAL, in `make test-all`"]
fn whole_continuums_of_random_pools() {
    let program = linked_to_original("c-tests/digest_rolls.c");
    let mut random = Rng::with_seed(1);
    let pools = (0..2000)
        .map(|_| random_pool(&mut random, 117, 1 << 56))
        .chain((1..=117).map(common::equal_pool));
    let files: Vec<Vec<u8>> = pools.map(|pool| pool_text(&pool).into()).collect();
    for (file, (theirs, ours)) in files.iter().zip(roll_in_both(&program, &files)) {
        assert!(
            theirs.starts_with("rolled") && theirs == ours,
            "{theirs} / {ours}\n{}",
            file.escape_ascii()
        );
    }
}

#[test]
#[ignore = "needs KETAMA_ORIGINAL, in `make test-all`"]
fn the_tests_of_old_callers_pass_on_the_original() {
    for (name, printed) in [("copies", common::printed_by_copies()), ("old_callers", String::new())]
    {
        let program = linked_to_original(&format!("c-tests/{name}.c"));
        assert_eq!(
            stdout(program.command().env("LD_LIBRARY_PATH", program.directory.path())),
            printed
        );
    }
}

#[test]
#[ignore = "needs KETAMA_ORIGINAL, in `make test-all`"]
fn the_original_refuses_planned_files() {
    let adopt = |case| ketama::ServerFile::open(case).unwrap().plan(None, 0.0).unwrap().text;
    let files: Vec<_> = ["gomemcache", "libmemcached"]
        .into_iter()
        .flat_map(common::vector_cases)
        .map(adopt)
        .collect();
    for (theirs, ours) in roll_in_both(&linked_to_original("c-tests/digest_rolls.c"), &files) {
        assert!(theirs == "refused" && ours.starts_with("rolled"), "{theirs} / {ours}");
    }
}

/// The first choice, usually.
fn mostly<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    if random.u8(..5) == 0 { random.choice(choices).unwrap() } else { choices[0] }
}

fn messy_file(random: &mut Rng) -> Vec<u8> {
    let mut text =
        mostly(random, &["", "", "", "\u{feff}", "#ketama servers\n", "server weight\n"])
            .to_owned();
    for _ in 0..random.usize(1..5) {
        let long_comment = format!(
            "#{}{}\n",
            "x".repeat(random.usize(115..135)),
            mostly(random, &["", " tail 42"])
        );
        let (long_gap, digits) = (" ".repeat(random.usize(95..130)), random.u32(1..6));
        text +=
            mostly(random, &["", "\n", "# note\n", " ", "\t", "\r\n", "  # a 10\n", &long_comment]);
        text += &format!("{}:{}", "h".repeat(random.usize(1..=18)), random.u16(..));
        text += mostly(
            random,
            &["\t", " ", " \t ", ", ", ";", "\u{a0} ", " +", " 0", " \x0b", " -", &long_gap],
        );
        text += &random.u64(..10_u64.pow(digits)).to_string();
        text += mostly(
            random,
            &["", " ", " # c", "#c", "G", ".5", ",024", " 7", "\t", "00000000000000", "\0"],
        );
        text += mostly(random, &["\n", "\r\n", "\r\n", "\n\n", "\r", " \n"]);
    }
    let mut bytes = text.into_bytes();
    bytes.truncate(bytes.len() - usize::from(random.u8(..4) == 0));
    if random.u8(..4) == 0 {
        let at = random.usize(..bytes.len());
        bytes[at] =
            if random.bool() { random.u8(..) } else { random.choice(*b" \t\n#,\0").unwrap() };
    }
    bytes
}

/// Whether the file shows a sign of never having served. It errs on the side of yes.
fn is_exempt(file: &[u8]) -> bool {
    let has = |part: &[u8]| file.windows(part.len()).any(|window| window == part);
    let lone_cr = file.windows(2).any(|pair| pair[0] == b'\r' && pair[1] != b'\n');
    let pieces = file.split_inclusive(|&byte| byte == b'\n').flat_map(|line| line.chunks(126));
    let tokens = |piece: &'_ [u8]| {
        piece.split(|byte| b" \t".contains(byte)).find(|token| !token.is_empty()).map(Vec::from)
    };
    let mut addresses = pieces.filter(|piece| piece[0] != b'#').filter_map(tokens);
    lone_cr
        || has(b"\xef\xbb\xbf")
        || has(b"-")
        || addresses.any(|a| matches!(a[..], [b'#', ..] | [.., b',' | b';']))
}

#[test]
#[ignore = "needs KETAMA_ORIGINAL, in `make test-all`"]
fn messy_files() {
    let program = linked_to_original("c-tests/digest_rolls.c");
    let mut random = Rng::with_seed(2);
    let files: Vec<Vec<u8>> = (0..200_000).map(|_| messy_file(&mut random)).collect();
    let (mut compared, mut misread, mut crashed) = (0, 0, 0);
    for (file, (theirs, ours)) in files.iter().zip(roll_in_both(&program, &files)) {
        let is_quirk = |kind: &_| {
            matches!(kind, WarningKind::MisreadWeight { .. } | WarningKind::MisreadAddress { .. })
        };
        let has_quirk = Ring::parse(file)
            .is_ok_and(|ring| ring.warnings().iter().any(|warning| is_quirk(warning.kind())));
        assert_ne!(ours, "crashed", "{}", file.escape_ascii());
        if !theirs.starts_with("rolled") {
            assert!(
                !has_quirk,
                "the original {theirs}, so this is read as written: {}",
                file.escape_ascii()
            );
            crashed += usize::from(theirs == "crashed");
        } else if !is_exempt(file) {
            assert_eq!(theirs, ours, "{}", file.escape_ascii());
            compared += 1;
            misread += usize::from(has_quirk);
        }
    }
    announce(&format!(
        "{} messy files: {compared} continuums identical, {misread} of them misread; the original crashed on {crashed}",
        files.len()
    ));
    assert!(compared > 50_000 && misread > 10_000);
}
